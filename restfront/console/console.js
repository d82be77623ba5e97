// The console only reads, through the same routes and with the same rights as any other caller.
import * as views from "./views.js";

const ROOT = "/ls/local", NAMES = ROOT + "/names";
// Waiters and the health of replicas make no events, so everything is also read this often.
const POLL_MS = 3000, QUIET_MS = 250, SILENCE_MS = 12000;
const PAGE = 200, MAX_SERVICES = 50;

const byId = id => document.getElementById(id);
const pause = ms => new Promise(resolve => setTimeout(resolve, ms));
const route = (kind, path) => `v1/${kind}${views.escapePath(path)}`;
const within = (path, root) => (path + "/").startsWith(root + "/");

// place reads the address bar, which has "#PATH" or "#PATH?AFTER".
function place() {
  const [path, after = ""] = location.hash.slice(1).split("?");
  try {
    const clean = decodeURIComponent(path);
    if (/^\/ls(\/[^/]+)+$/.test(clean) && !/\/\.\.?(\/|$)/.test(clean)) return {path: clean, after: decodeURIComponent(after)};
  } catch {
    // A malformed address shows the root.
  }
  return {path: ROOT, after: ""};
}

async function request(url, options = {}) {
  const token = sessionStorage.getItem("token");
  const response = await fetch(url, {signal: AbortSignal.timeout(SILENCE_MS), headers: token ? {Authorization: "Bearer " + token} : {}, ...options});
  if (!response.ok) {
    const {kind, message} = await response.json().catch(() => ({message: `The converter answered ${response.status}.`}));
    throw Object.assign(new Error(message), {kind});
  }
  return response;
}
const json = async (url, options) => (await request(url, options)).json();

let domain = "";

async function loadCell() {
  try {
    const token = sessionStorage.getItem("token"), cell = await json("v1/cell");
    domain = cell.domain;
    if (token === sessionStorage.getItem("token")) byId("viewer").textContent = `Viewing as ${cell.principal}`;
    delete cell.status.reads; // It is not shown, and changes all the time.
    return cell;
  } catch (error) {
    byId("viewer").textContent = "";
    throw error;
  }
}

async function loadNode({path, after}) {
  const stat = await json(route("nodes", path));
  if (stat.directory) {
    return {path, after, stat, page: await json(`${route("dirs", path)}?limit=${PAGE}&after=${encodeURIComponent(after)}`)};
  }
  return {path, stat, bytes: Array.from(new Uint8Array(await (await request(route("files", path))).arrayBuffer()))};
}

// loadLocks shows the whole cell's, unless they are too many or the viewer may not read its root.
async function loadLocks({path}) {
  const all = await json(route("locks", ROOT)).catch(error => {
    if (error.kind !== "permission_denied") throw error;
  });
  return all && (!all.more || path === ROOT) ? {root: ROOT, page: all} : {root: path, page: await json(route("locks", path))};
}

// findServices walks the directories below start. One with files is a service, and so is each file at the top.
async function findServices(start) {
  const nameOf = path => path.slice(NAMES.length + 1).split("/").reverse().join(".");
  const found = [], queue = [start];
  let more = false;
  for (let visits = 0; queue.length && visits < 2 * MAX_SERVICES && found.length <= MAX_SERVICES; visits++) {
    const path = queue.shift();
    const page = await json(route("dirs", path)).catch(error => {
      if (path === NAMES || !error.kind || error.kind === "unavailable") throw error;
      return {entries: []};
    });
    const entries = page.entries.filter(entry => !entry.name.includes("."));
    const files = entries.filter(entry => !entry.stat.directory);
    queue.push(...entries.filter(entry => entry.stat.directory).map(entry => `${path}/${entry.name}`));
    if (path === NAMES) found.push(...files.map(file => ({ask: file.name, name: ""})));
    else if (files.length) found.push({ask: nameOf(path), name: nameOf(path), path});
    more ||= page.more && (path === NAMES || !files.length);
  }
  return {found: found.slice(0, MAX_SERVICES), more: more || queue.length > 0 || found.length > MAX_SERVICES};
}

async function loadServices({path}) {
  let {found, more} = await findServices(NAMES);
  if (more && path !== NAMES && within(path, NAMES)) ({found} = await findServices(path));
  const {results} = await json("v1/names:lookup", {method: "POST", body: JSON.stringify({names: found.map(service => service.ask)})});
  return {domain, more, results: results.map(({records}, i) => ({...found[i], records}))};
}

// panel returns the function that brings one panel up to date. Calls that come meanwhile make one more round.
function panel(id, load, view) {
  let shown, busy = false, again = false;
  return async () => {
    again = true;
    if (busy) return;
    for (busy = true; again; await pause(QUIET_MS)) {
      again = false;
      const data = await load(place()).catch(error => ({problem: error.kind ? error.message : `No answer from the cell: ${error.message}`}));
      const text = JSON.stringify(data);
      if (text !== shown) { // Or a selection would be lost every few seconds.
        shown = text;
        byId(id).replaceChildren(...data.problem ? [views.problem(data.problem)] : view(data));
      }
    }
    busy = false;
  };
}

const panels = [
  panel("cell", loadCell, views.cell), panel("node", loadNode, views.node),
  panel("locks", loadLocks, views.locks), panel("services", loadServices, views.services),
];
const refresh = () => document.hidden || panels.forEach(update => update());
const showLive = live => byId("live").replaceChildren(live ? views.badge("good", "live") : views.badge("warn", "polling"));

// listen refreshes at each change. It uses fetch, since EventSource cannot send a token.
async function listen(signal) {
  const open = path => request(route("events", path) + "?snapshot=false&contents=false", {signal});
  while (!signal.aborted) {
    let reader, silence;
    try {
      const response = await open(ROOT).catch(() => open(place().path));
      reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
      for (let rest = ""; ;) {
        clearTimeout(silence);
        silence = setTimeout(() => reader.cancel(), SILENCE_MS);
        const {value, done} = await reader.read();
        if (done) break;
        const events = (rest + value).split("\n\n");
        rest = events.pop();
        for (const event of events) {
          if (event.startsWith("event: connection")) showLive(event.includes("true"));
          if (event !== ":") refresh();
        }
      }
    } catch {
      // The panels say what is wrong.
    }
    clearTimeout(silence);
    if (!signal.aborted) showLive(false);
    await pause(POLL_MS);
  }
}

let listening = new AbortController();

// A hidden tab gives up its stream, as a browser has only six connections to a host.
function restart() {
  listening.abort();
  listening = new AbortController();
  byId("crumbs").replaceChildren(...views.crumbs(place().path));
  refresh();
  if (!document.hidden) listen(listening.signal);
}

byId("sign-in").addEventListener("submit", event => {
  event.preventDefault();
  // A character that no header can carry becomes one that the cell will refuse with its own message.
  sessionStorage.setItem("token", byId("token").value.trim().replace(/[^ -~]/g, "?"));
  byId("token").value = byId("viewer").textContent = "";
  restart();
});
addEventListener("hashchange", restart);
document.addEventListener("visibilitychange", restart);
setInterval(refresh, POLL_MS);
restart();
