package rules_test

import (
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/core/internal/record"
	"github.com/chubby/chubby/core/internal/rules"
	"github.com/chubby/chubby/internal/lease"
)

const (
	testLease  = api.DefaultLease
	testUnixMs = 1_700_000_000_000

	file = api.Root + "/file"
	dir  = api.Root + "/dir"

	exclusive = chubbyv1.LockMode_LOCK_MODE_EXCLUSIVE
	shared    = chubbyv1.LockMode_LOCK_MODE_SHARED

	contentsModified = chubbyv1.EventKind_EVENT_KIND_CONTENTS_MODIFIED
	childAdded       = chubbyv1.EventKind_EVENT_KIND_CHILD_ADDED
	childRemoved     = chubbyv1.EventKind_EVENT_KIND_CHILD_REMOVED
	childModified    = chubbyv1.EventKind_EVENT_KIND_CHILD_MODIFIED
	handleInvalid    = chubbyv1.EventKind_EVENT_KIND_HANDLE_INVALID
	lockConflict     = chubbyv1.EventKind_EVENT_KIND_LOCK_CONFLICT
)

// tester is what the harness needs of testing.T and rapid.T.
type tester interface {
	Helper()
	Fatalf(format string, args ...any)
}

// testCell is a master whose store and network take no time.
type testCell struct {
	t tester
	// m is nil between masters.
	m      *rules.Master
	config rules.Config
	// now is the clients' clock. The master's starts at started, and is faster by driftPercent.
	now, started time.Duration
	driftPercent int64
	values       map[string][]byte
	journal      []*record.Record
	// stalled keeps commits and confirmations from happening.
	stalled bool
	users   []*user
	// caller is who makes the calls, and the sessions.
	caller rules.Caller
}

func newCell(t tester) *testCell {
	c := &testCell{t: t, values: map[string][]byte{}, config: rules.Config{Cell: "test", QuotaBytes: 16 << 20, Random: rand.NewChaCha8([32]byte{})}}
	c.elect()
	return c
}

func (c *testCell) clock() rules.Now {
	return rules.Now{Mono: time.Duration(int64(c.now-c.started) * (100 + c.driftPercent) / 100), UnixMs: testUnixMs + c.now.Milliseconds()}
}

func (c *testCell) restore() *rules.Master {
	c.t.Helper()
	m, err := rules.New(c.config, c.clock().UnixMs, maps.Clone(c.values), c.journal)
	if err != nil {
		c.t.Fatalf("the store cannot be loaded: %v", err)
	}
	return m
}

// elect starts the next master, which every user that is not cut off finds at once.
func (c *testCell) elect() {
	c.config.Epoch++
	c.m, c.started, c.stalled = c.restore(), c.now, false
	c.settle()
}

// failOver leaves the cell without a master for a while.
func (c *testCell) failOver(gap time.Duration) {
	c.m = nil
	c.pass(gap)
	c.elect()
}

// settle does all that can be done without time passing.
func (c *testCell) settle() {
	for busy := true; busy; {
		busy = false
		for _, u := range c.users {
			busy = u.step() || busy
		}
		if c.m != nil {
			c.m.Tick(c.clock())
			busy = !c.stalled && c.flush() || busy
		}
		busy = busy || slices.ContainsFunc(c.users, func(u *user) bool { return len(u.inbox) > 0 })
	}
}

// flush reports whether there was anything to commit or to confirm.
func (c *testCell) flush() bool {
	if records := c.m.TakeBatch(); records != nil {
		c.store(records)
		c.m.Committed(c.clock())
		return true
	}
	if c.m.TakeConfirm() {
		c.m.Confirmed(c.clock())
		return true
	}
	return false
}

func (c *testCell) store(records []*record.Record) {
	c.journal = append(c.journal, records...)
	for _, r := range records {
		if c.values[r.GetKey()] = r.GetValue(); r.GetDeleted() {
			delete(c.values, r.GetKey())
		}
	}
}

// pass lets time go by, from one deadline to the next.
func (c *testCell) pass(d time.Duration) {
	for end := c.now + d; c.now < end; c.settle() {
		next := end
		if c.m != nil {
			if at, set := c.m.Next(); set {
				next = min(next, c.started+time.Duration((int64(at)*100+99+c.driftPercent)/(100+c.driftPercent)))
			}
		}
		for _, u := range c.users {
			if u.view.State() != lease.Expired {
				next = min(next, u.view.Next())
			}
		}
		c.now = max(next, c.now+1)
	}
}

// outcome is a call's answer, once that has come.
type outcome struct {
	t        tester
	call     *rules.Call
	answered bool
	at       time.Duration
	response proto.Message
	err      error
}

func (c *testCell) send(request proto.Message) *outcome {
	o := &outcome{t: c.t}
	o.call = c.m.Serve(c.clock(), c.caller, request, func(response proto.Message, err error) {
		if o.answered {
			c.t.Fatalf("%v was answered twice", request)
		}
		o.answered, o.at, o.response, o.err = true, c.now, response, err
	})
	c.settle()
	return o
}

func (c *testCell) renew(caller rules.Caller, renewal *chubbyv1.Renewal, sink lease.Sink) {
	c.m.Renew(c.clock(), caller, []*chubbyv1.Renewal{renewal}, sink)
}

func (c *testCell) follow(request *chubbyv1.FollowRequest) *rules.Follower {
	c.t.Helper()
	f, err := c.m.Follow(c.clock(), c.caller, request, func() {})
	if err != nil {
		c.t.Fatalf("Follow: %v", err)
	}
	c.settle()
	return f
}

func (o *outcome) waits() *outcome {
	o.t.Helper()
	if o.answered {
		o.t.Fatalf("the call should wait, and was answered at %v with %v, %v", o.at, o.response, o.err)
	}
	return o
}

func (o *outcome) succeeds() *outcome {
	o.t.Helper()
	if !o.answered || o.err != nil {
		o.t.Fatalf("the call should have succeeded; answered: %t, error: %v", o.answered, o.err)
	}
	return o
}

func (o *outcome) succeedsAt(want time.Duration) {
	o.t.Helper()
	if o.succeeds(); o.at != want {
		o.t.Fatalf("the call succeeded at %v, and should have at %v", o.at, want)
	}
}

func (o *outcome) fails(kind api.Kind) {
	o.t.Helper()
	_ = o.refusal(kind)
}

func (o *outcome) refusal(kind api.Kind) *api.Error {
	o.t.Helper()
	err, ok := errors.AsType[*api.Error](o.err)
	if !ok || err.Kind != kind {
		o.t.Fatalf("the call should have failed as %s; answered: %t, with %v, %v", kind, o.answered, o.response, o.err)
	}
	return err
}

func response[R proto.Message](o *outcome) R {
	o.t.Helper()
	typed, ok := o.succeeds().response.(R)
	if !ok {
		o.t.Fatalf("the answer is a %T, not a %T", o.response, typed)
	}
	return typed
}

func (o *outcome) sequencer() string {
	o.t.Helper()
	return response[*chubbyv1.AcquireResponse](o).GetSequencer()
}

func put(path, contents string) *chubbyv1.Operation {
	return &chubbyv1.Operation{Path: path, Action: &chubbyv1.Operation_Put{Put: &chubbyv1.Put{Contents: []byte(contents)}}}
}

func putFor(path string, ttl time.Duration) *chubbyv1.Operation {
	op := put(path, "")
	op.GetPut().Expiry = &chubbyv1.Put_TtlMs{TtlMs: ttl.Milliseconds()}
	return op
}

func mkdir(path string) *chubbyv1.Operation {
	return &chubbyv1.Operation{Path: path, Action: &chubbyv1.Operation_MakeDirectory{MakeDirectory: &chubbyv1.MakeDirectory{}}}
}

func remove(path string) *chubbyv1.Operation {
	return &chubbyv1.Operation{Path: path, Action: &chubbyv1.Operation_Remove{Remove: &chubbyv1.Remove{}}}
}

// commit, stat and valid need no session.
func (c *testCell) commit(operations ...*chubbyv1.Operation) *outcome {
	return c.send(&chubbyv1.CommitRequest{Operations: operations})
}

func (c *testCell) stat(path string) *outcome { return c.send(&chubbyv1.GetStatRequest{Path: path}) }

func (c *testCell) statOfFile() *chubbyv1.Stat {
	c.t.Helper()
	return response[*chubbyv1.GetStatResponse](c.stat(file)).GetStat()
}

func (c *testCell) valid(sequencer string) bool {
	c.t.Helper()
	return response[*chubbyv1.CheckSequencerResponse](c.send(&chubbyv1.CheckSequencerRequest{Sequencer: sequencer})).GetValid()
}
