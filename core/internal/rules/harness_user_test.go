package rules_test

import (
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/core/internal/rules"
	"github.com/chubby/chubby/internal/cache"
	"github.com/chubby/chubby/internal/lease"
)

// user is a session, with the library's view of it and the library's cache.
type user struct {
	c      *testCell
	id     string
	caller rules.Caller
	view   *lease.View
	cache  *cache.Cache[string]
	// cutOff keeps the user's KeepAlive stream from carrying anything.
	cutOff bool
	// deaf has the user renew, but ignore its notices.
	deaf  bool
	inbox []*chubbyv1.SessionUpdate
	slots uint32
	// events are those that have arrived, as "kind" or "kind child".
	events []string
	// jeopardyAt is when the user was last put in jeopardy, or 0.
	jeopardyAt time.Duration
}

func (c *testCell) newUser() *user {
	c.t.Helper()
	return c.createUser().start()
}

// createUser returns a user that renews nothing until it is started.
func (c *testCell) createUser() *user {
	c.t.Helper()
	created := response[*chubbyv1.CreateSessionResponse](c.send(&chubbyv1.CreateSessionRequest{}))
	u := &user{c: c, caller: c.caller, id: created.GetSession(), cache: cache.New[string](1 << 20)}
	u.view = lease.NewView(created, c.now, api.DefaultGrace, u.cache)
	return u
}

func (u *user) start() *user {
	u.view.Attach(u.c.config.Epoch)
	u.c.users = append(u.c.users, u)
	u.c.settle()
	return u
}

// Send implements lease.Sink.
func (u *user) Send(update *chubbyv1.SessionUpdate) {
	if !u.cutOff {
		u.inbox = append(u.inbox, update)
	}
}

// step reports whether the user has sent anything.
func (u *user) step() (sent bool) {
	c := u.c
	connected := c.m != nil && !u.cutOff
	post := func(renewal *chubbyv1.Renewal) {
		if renewal != nil && connected {
			c.renew(u.caller, renewal, u)
			sent = true
		}
	}
	if connected && u.view.Epoch() != c.config.Epoch {
		u.view.Attach(c.config.Epoch)
	}
	before := u.view.State()
	if post(u.view.Tick(c.now)); before == lease.Safe && u.view.State() == lease.Jeopardy {
		u.jeopardyAt = c.now
	}
	inbox := u.inbox
	u.inbox = nil
	for _, update := range inbox {
		if u.deaf && len(update.GetNotices()) > 0 {
			continue
		}
		events, acknowledgement := u.view.Receive(c.now, c.config.Epoch, update)
		post(acknowledgement)
		for _, e := range events {
			u.events = append(u.events, describeEvent(e))
		}
	}
	return sent
}

func describeEvent(e *chubbyv1.Event) string {
	return strings.TrimSpace(strings.ToLower(strings.TrimPrefix(e.GetKind().String(), "EVENT_KIND_")) + " " + e.GetChild())
}

// reconnect gives the user a working stream again.
func (u *user) reconnect() {
	u.cutOff, u.deaf = false, false
	u.view.Attach(u.c.config.Epoch)
	u.c.settle()
}

// hears checks the events that have arrived since it was last called.
func (u *user) hears(want ...string) {
	u.c.t.Helper()
	if !slices.Equal(u.events, want) {
		u.c.t.Fatalf("the events were %q, and should be %q", u.events, want)
	}
	u.events = nil
}

func (u *user) header() *chubbyv1.Call { return &chubbyv1.Call{Session: u.id, Epoch: u.c.config.Epoch} }

// numbered returns the header of a new call, on a slot of its own.
func (u *user) numbered() *chubbyv1.Call {
	header := u.header()
	header.Slot, header.Number = u.slots, 1
	u.slots++
	return header
}

// again returns a call's header as it is sent to the current master.
func (u *user) again(header *chubbyv1.Call) *chubbyv1.Call {
	header = proto.CloneOf(header)
	header.Epoch = u.c.config.Epoch
	return header
}

type userHandle struct {
	u  *user
	id string
}

// open creates the file if need be, and opens it for writing.
func (u *user) open(path string, lockDelay time.Duration, events ...chubbyv1.EventKind) userHandle {
	u.c.t.Helper()
	return u.openWith(&chubbyv1.OpenRequest{Path: path, LockDelayMs: lockDelay.Milliseconds(), Events: events})
}

func (u *user) openWith(r *chubbyv1.OpenRequest) userHandle {
	u.c.t.Helper()
	r.Call, r.Write, r.Creation = u.numbered(), true, chubbyv1.Creation_CREATION_MAY
	return userHandle{u, response[*chubbyv1.OpenResponse](u.c.send(r)).GetHandle()}
}

func (u *user) cancel(header *chubbyv1.Call) *outcome {
	return u.c.send(&chubbyv1.CancelRequest{Call: u.again(header)})
}

func (u *user) close() *outcome {
	u.view.End()
	return u.c.send(&chubbyv1.CloseSessionRequest{Call: u.header()})
}

// ask sends a read that the user may cache.
func (u *user) ask(path string) *chubbyv1.GetContentsAndStatResponse {
	u.c.t.Helper()
	header := u.header()
	header.Cache = true
	return response[*chubbyv1.GetContentsAndStatResponse](u.c.send(&chubbyv1.GetContentsAndStatRequest{Call: header, Path: path}))
}

// read returns a file's contents as the library would, and whether they came from the cache.
func (u *user) read(path string) (contents string, cached bool) {
	u.c.t.Helper()
	key := strings.TrimPrefix(path, api.Root)
	if contents, ok := u.cache.Get(cache.Contents, key); ok && u.view.Trusted(u.c.now) {
		return contents, true
	}
	fill, _ := u.cache.Begin(cache.Contents, key)
	r := u.ask(path)
	if r.GetCacheable() {
		u.cache.Finish(fill, string(r.GetContents()), 0)
	}
	u.cache.Abandon(fill)
	return string(r.GetContents()), false
}

func (u *user) reads(path, want string, wantCached bool) {
	u.c.t.Helper()
	if got, cached := u.read(path); got != want || cached != wantCached {
		u.c.t.Fatalf("%s reads as %q (cached: %t), and should as %q (cached: %t)", path, got, cached, want, wantCached)
	}
}

func (h userHandle) acquireAs(header *chubbyv1.Call, mode chubbyv1.LockMode) *outcome {
	return h.u.c.send(&chubbyv1.AcquireRequest{Call: header, Handle: h.id, Mode: mode})
}

func (h userHandle) acquire(mode chubbyv1.LockMode) *outcome {
	return h.acquireAs(h.u.numbered(), mode)
}

func (h userHandle) try(mode chubbyv1.LockMode) *outcome {
	return h.u.c.send(rules.Try{&chubbyv1.AcquireRequest{Call: h.u.numbered(), Handle: h.id, Mode: mode}})
}

func (h userHandle) release() *outcome {
	return h.u.c.send(&chubbyv1.ReleaseRequest{Call: h.u.numbered(), Handle: h.id})
}

func (h userHandle) write(contents string) *outcome {
	return h.u.c.send(&chubbyv1.SetContentsRequest{Call: h.u.numbered(), Handle: h.id, Contents: []byte(contents)})
}

func (h userHandle) close() *outcome {
	return h.u.c.send(&chubbyv1.CloseRequest{Call: h.u.header(), Handle: h.id})
}
