// Views turn the API's answers into elements. Whatever comes from the cell
// becomes a text node, and never markup.

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children.flat(Infinity).filter(child => child !== null && child !== false));
  return element;
}
const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) => fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const escapePath = path => path.split("/").map(encodeURIComponent).join("/");
export const problem = message => html("p", {class: "problem", role: "alert"}, message);
export const badge = (tone, label) => html("span", {class: `badge ${tone}`}, label);

// bdi keeps a name with right-to-left text from reordering its neighbours.
const name = text => html("bdi", {class: "name"}, text);
const link = (path, text) => html("a", {href: "#" + escapePath(path)}, name(text));
const quiet = text => html("span", {class: "quiet"}, text);
const note = text => html("p", {class: "quiet"}, text);
const count = number => Number(number).toLocaleString("en");
const mode = lockMode => lockMode === "LOCK_MODE_SHARED" ? "shared" : "exclusive";

function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  return `${+(bytes / 1024 ** power).toFixed(1)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

function table(headings, rows) {
  return html("table", {},
    html("tr", {}, headings.map(heading => html("th", {}, heading))),
    rows.map(row => html("tr", {}, row.map(value => html("td", {}, value)))));
}

function terms(style, pairs) {
  return html("dl", {class: style}, pairs.filter(Boolean).map(([term, value]) => html("div", {}, html("dt", {}, term), html("dd", {}, value))));
}

function diagram({replicas, master}) {
  const boxWidth = 168, boxHeight = 60, step = boxWidth + 32, lower = 92;
  const others = replicas.filter(replica => replica.name !== master);
  const width = Math.max(1, others.length) * step, height = others.length ? lower + boxHeight + 2 : boxHeight + 4;
  const box = (replica, x, y, tone, role) => svg("g", {class: tone},
    svg("rect", {x: x - boxWidth / 2, y, width: boxWidth, height: boxHeight, rx: 8}),
    svg("text", {x, y: y + 19}, `${replica.name} · ${role}`),
    svg("text", {x, y: y + 35, class: "detail"}, replica.address || "never started"),
    svg("text", {x, y: y + 51, class: "detail"}, replica.reachable ? `log at ${count(replica.appliedIndex)}` : "no answer"));
  return svg("svg", {width, height, viewBox: `0 0 ${width} ${height}`, role: "group", "aria-label": "The cell's replicas"},
    others.map((replica, i) => {
      const x = (i + 0.5) * step, tone = replica.reachable ? "good" : "bad";
      return [
        svg("line", {class: tone, x1: width / 2 + (x - width / 2) / 5, y1: boxHeight + 2, x2: x, y2: lower}),
        box(replica, x, lower, tone, replica.reachable ? "replica" : "unreachable"),
      ];
    }),
    replicas.filter(replica => replica.name === master).map(replica => box(replica, width / 2, 2, "master", "master")));
}

function partition(status, index) {
  return status.unavailable ? [problem(`Partition ${index} is unavailable: ${status.unavailable}`)] : [html("p", {}, `Partition ${index}, epoch ${count(status.epoch)}`), diagram(status)];
}

export function cell({status}) {
  const partitions = status.partitions, replicas = partitions.length ? partitions.flatMap(each => each.replicas) : status.replicas;
  const up = replicas.filter(replica => replica.reachable).length, well = up === replicas.length && !partitions.some(each => each.unavailable);
  return [
    ...partitions.length ? partitions.flatMap(partition) : [diagram(status)],
    terms("figures", [
      ["Name", status.cell],
      ["Health", html("span", {class: well ? "good" : "warn"}, `${up} of ${replicas.length} up`)],
      partitions.length ? ["Partitions", partitions.length.toString()] : ["Epoch", count(status.epoch)],
      ["Sessions", count(status.sessions)], ["Handles", count(status.handles)], ["Locks held", count(status.locks)],
      ["Nodes", count(status.nodes)], ["Stored", size(status.storedBytes)], ["Quota", size(status.quotaBytes)],
    ]),
    ...status.noSpace ? [problem(status.noSpace)] : [],
  ];
}

export function crumbs(path) {
  const parts = path.split("/");
  return parts.slice(2).flatMap((part, i) => i ? ["/", link(parts.slice(0, i + 3).join("/"), part)] : [link("/ls/" + part, "/ls/" + part)]);
}

function badges(stat) {
  return [
    stat.holders > 0 && badge("warn", `${mode(stat.lockMode)} lock`),
    stat.ephemeral && badge("quiet", "ephemeral"),
    stat.expiresUnixMs !== "0" && badge("quiet", "expires"),
  ];
}

function contents(bytes) {
  if (bytes.length === 0) return note("The file is empty.");
  try {
    const text = new TextDecoder("utf-8", {fatal: true}).decode(bytes);
    if (!/[\0-\x08\x0b\x0e-\x1f\x7f]/.test(text)) return html("pre", {}, text);
  } catch {
    // It is not UTF-8, and is shown as bytes.
  }
  const shown = Math.min(bytes.length, 4096), lines = [];
  for (let at = 0; at < shown; at += 16) {
    lines.push(at.toString(16).padStart(4, "0") + "  " + Array.from(bytes.slice(at, at + 16), byte => byte.toString(16).padStart(2, "0")).join(" "));
  }
  return html("div", {}, note(`Not text: ${count(shown)} of ${count(bytes.length)} bytes in hexadecimal.`), html("pre", {}, lines.join("\n")));
}

function listing(path, after, {entries, more}) {
  const rows = entries.map(entry => [
    link(`${path}/${entry.name}`, entry.name + (entry.stat.directory ? "/" : "")),
    entry.stat.directory ? "" : size(entry.stat.size), entry.stat.directory ? "" : count(entry.stat.contentGeneration), badges(entry.stat),
  ]);
  return html("div", {},
    rows.length ? table(["Name", "Size", "Generation", ""], rows) : note(after ? "There is nothing more." : "The directory is empty."),
    more && html("p", {}, html("a", {href: `#${escapePath(path)}?${encodeURIComponent(entries.at(-1).name)}`}, "Next page")));
}

export function node({path, after, stat, page, bytes}) {
  return [
    terms("facts", [
      ["Kind", (stat.ephemeral ? "ephemeral " : "") + (stat.directory ? "directory" : `file, ${size(stat.size)}`)],
      ["Instance", count(stat.instance)],
      !stat.directory && ["Content generation", count(stat.contentGeneration)],
      ["Lock", stat.holders ? `${mode(stat.lockMode)}, ${count(stat.holders)} holding` : "free"],
      ["Lock generation", count(stat.lockGeneration)],
      stat.expiresUnixMs !== "0" && ["Expires", new Date(Number(stat.expiresUnixMs)).toLocaleString()],
      ["Read ACL", name(stat.acl.read)], ["Write ACL", name(stat.acl.write)], ["Change ACL", name(stat.acl.change)],
    ]),
    stat.directory ? listing(path, after, page) : contents(Uint8Array.from(bytes)),
  ];
}

function parties(list, total) {
  const shown = list.slice(0, 10);
  return [
    shown.map(party => html("div", {}, html("bdi", {}, party.principal || "expired"), " ", quiet(party.sessionLabel),
      party.mode === "LOCK_MODE_SHARED" && [" ", badge("quiet", "shared")])),
    total > shown.length && quiet(`and ${count(total - shown.length)} more`),
  ];
}

export function locks({root, page}) {
  const rows = page.locks.map(lock => [
    link(lock.path, lock.path),
    [parties(lock.holders, lock.holderCount), lock.delayMs !== "0" && badge("warn", `lock-delay, ${Math.ceil(lock.delayMs / 1000)} s`)],
    parties(lock.waiters, lock.waiterCount),
  ]);
  return [
    rows.length ? table(["Lock", "Held by (principal, session)", "Waiting, in order"], rows) : note(`No lock is held in ${root}.`),
    ...page.more ? [note(`These are the first in ${root}. Open a directory to see its own.`)] : [],
  ];
}

export function services({results, domain, more}) {
  const dns = text => name(domain ? `${text}.${domain.replace(/\.$/, "")}` : text);
  const address = ({host, port}) => port ? `${host.includes(":") ? `[${host}]` : host}:${port}` : host;
  const rows = results.filter(result => result.records.length).flatMap(({name: service, path, records}) => [
    ...service ? [[html("a", {href: "#" + escapePath(path)}, dns(service)), quiet(`${count(records.length)} ${records.length > 1 ? "instances" : "instance"}`), ""]] : [],
    ...records.slice(0, 20).map(record => [
      html("div", {class: service ? "instance" : ""}, dns(record.name)), name(address(record)),
      [record.whileLocked && badge("good", "elected"), Object.entries(record.meta).map(([key, value]) => html("div", {}, name(`${key}=${value}`)))],
    ]),
    ...records.length > 20 ? [[quiet(`and ${count(records.length - 20)} more`), "", ""]] : [],
  ]);
  return [
    rows.length ? table(["DNS name", "Address", ""], rows) : note("No service is registered."),
    ...more ? [note("There are more names. Open a directory under names to see its own.")] : [],
  ];
}
