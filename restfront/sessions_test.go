package restfront

import (
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/internal/testenv"
)

const watchNames = `"path": "/ls/local/names", "events": ["EVENT_KIND_CHILD_ADDED"], "tag": "1"`

func TestASessionOutlivesItsConverterAndItsMaster(t *testing.T) {
	t.Parallel()
	first := start(t)
	second := startOn(t, first.cell, defaultLimits)
	s := first.session()
	s.open(watchNames)
	h := s.open(lockFile)
	sequencer := first.post(h+":acquire", "").field("sequencer")

	poll := make(chan reply, 1)
	go func() { poll <- s.keepAlive(first) }()
	first.awaitUse(first.server.keepAlives, 1)
	second.put(files+"/names/a", "").is(201)
	if got := eventsIn(testenv.Receive(t, poll)); !slices.Equal(got, []string{"CHILD_ADDED 1 a"}) {
		t.Errorf("the long poll gave %q", got)
	}
	first.stop()
	// That answer is taken for lost: its cursor is not used.
	second.put(files+"/names/b", "").is(201)
	s.hears(second, "CHILD_ADDED 1 a", "CHILD_ADDED 1 b")

	second.put(files+"/names/c", "").is(201)
	second.cell.Restart(0)
	second.put(files+"/names/d", "").is(201)
	s.keepAlive(second).has(`"failedOver":true`)
	s.hears(second, "CHILD_ADDED 1 c", "CHILD_ADDED 1 d")
	second.post(s.url+":keepalive", fmt.Sprintf(`{"cursor": %q, "waitMs": 0}`, s.cursor)).has(`"events":[]`, `"failedOver":false`)
	second.get(h + "/sequencer").has(sequencer)
}

func TestAnAbandonedSessionLastsAsPromisedAndThenLeavesALockDelay(t *testing.T) {
	t.Parallel()
	f := start(t)
	s := &session{f: f, url: "/v1/sessions/" + f.post("/v1/sessions", `{"leaseMs": 6000}`).field("session")}
	f.post(s.open(lockFile+`, "lockDelayMs": 60000`)+":acquire", "").is(200)
	s.open(`"path": "/ls/local/a/b/here", "creation": "CREATION_MUST", "ephemeral": true, "parents": true`)
	sent := time.Now()
	safe, _ := strconv.Atoi(s.keepAlive(f).field("safeMs"))
	if held := time.Since(sent); held < 1900*time.Millisecond || safe < 7000 {
		t.Errorf("a keepalive was held for %v and promises %d ms, want a third of the lease and then a whole one", held, safe)
	}
	tag := f.get(files + "/a/b/here").is(200).etag()
	f.get(files+"/a/b/here?wait=50s", "If-None-Match: "+tag).is(404)
	if lasted := time.Since(sent); lasted < time.Duration(safe)*time.Millisecond {
		t.Errorf("the session was promised %d ms and lasted %v", safe, lasted)
	}
	s.keepAlive(f).fails(410, api.ErrSessionExpired, "expired")
	f.delete(s.url).is(200)
	f.awaitLock(0, 0)
	if f.post(f.session().open(lockFile)+":tryAcquire", "").fails(409, api.ErrBusy, "lock-delay").header.Get("Retry-After") == "" {
		t.Error("the refusal does not say when to retry")
	}
}

func TestALaterKeepAliveReplacesAnEarlierOne(t *testing.T) {
	t.Parallel()
	f := start(t)
	s := f.session()
	earlier := f.later(s.url+":keepalive", "")
	testenv.Eventually(t, func() error {
		f.server.renewals.mu.Lock()
		defer f.server.renewals.mu.Unlock()
		if len(f.server.renewals.bySession) == 0 {
			return api.ErrNotFound
		}
		return nil
	})
	later := f.later(s.url+":keepalive", "")
	testenv.Receive(t, earlier).fails(409, api.ErrBusy, "later keepalive")
	f.delete(s.url).is(200)
	testenv.Receive(t, later).fails(410, api.ErrSessionExpired, "")
}

func TestASessionIsOnlyItsOwnersToRenew(t *testing.T) {
	t.Parallel()
	f := start(t)
	token, err := f.cell.Client(t).Admin().AddUser(t.Context(), "alice")
	if err != nil {
		t.Fatal(err)
	}
	s := f.session("Authorization: Bearer " + token)
	f.post(s.url+":keepalive", `{"waitMs": 0}`, s.headers...).is(200)
	f.post(s.url+":keepalive", `{"waitMs": 0}`).fails(403, api.ErrPermission, "another principal")
	f.post(s.url+":keepalive", `{"waitMs": 0}`, "Authorization: Bearer wrong").fails(401, api.ErrUnauthenticated, "token")
}

func TestBadSessionRequests(t *testing.T) {
	t.Parallel()
	f := start(t)
	s := f.session()
	h := s.open(lockFile)
	for _, c := range [][3]string{
		{"/v1/sessions", `{"lease": 5000}`, `unknown field "lease"`},
		{"/v1/sessions", `{"leaseMs": 1}`, "2s to 60s"},
		{"/v1/sessions", `{} {}`, "not the JSON"},
		{"/v1/sessions?leaseMs=5000", ``, "unknown parameter"},
		{"/v1/sessions/%ff:keepalive", ``, "UTF-8"},
		{s.url + ":keepalive", `{"cursor": "1.2.3x"}`, "cursor"},
		{s.url + ":keepalive", `{"waitMs": -1}`, "negative"},
		{s.url + ":keepalive", `{"session": "other"}`, "belongs in the URL"},
		{s.url + "/handles", `{"path": "lock"}`, "/ls/"},
		{s.url + "/handles", `{"path": "/ls/local", "events": ["SOMETHING"]}`, "SOMETHING"},
		{s.url + "/handles", `{"path": "/ls/local", "lockDelayMs": 60001}`, "0s to 60s"},
		{h + ":acquire", `{"waitMs": 0}`, "tryAcquire"},
		{h + ":acquire", `{"mode": 3}`, "mode"},
		{h + ":tryAcquire", `{"waitMs": 5}`, "unknown field"},
		{"/v1/commit", `{"operations": [{"path": "/ls/local/lock", "remove": {"if": 1}}]}`, "unknown field"},
	} {
		f.post(c[0], c[1]).fails(400, api.ErrInvalid, c[2])
	}
	f.get(h+"/children?limit=many").fails(400, api.ErrInvalid, "limit")
	f.get(h+"/children?after=%ff").fails(400, api.ErrInvalid, "UTF-8")
	f.get(h+"/stat?handle=x").fails(400, api.ErrInvalid, "unknown parameter")
	f.put(h+"/contents", "{}", `If-Match: "1-1"`).fails(400, api.ErrInvalid, "If-Match")
	f.delete(s.url+":keepalive").fails(405, api.ErrInvalid, "POST")
	f.post(h+":release", "").fails(409, api.ErrNotHeld, "")
	f.do(http.MethodHead, h+"/stat", "").holds("")
	f.post(h+":tryAcquire", "\xef\xbb\xbf{\r\n}\r\n", "Content-Type: application/x-www-form-urlencoded").is(200)
}

func FuzzCursor(f *testing.F) {
	f.Add("1.2.3")
	f.Add("+1.02. 3")
	f.Fuzz(func(t *testing.T, text string) {
		if c, err := parseCursor(text); err == nil && text != "" && c.String() != text {
			t.Fatalf("%q is read as %s", text, c)
		}
	})
}
