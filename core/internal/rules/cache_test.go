package rules_test

import (
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/cache"
)

// newCacher returns a user that has cached file, which holds "old".
func newCacher(c *testCell) *user {
	c.t.Helper()
	c.commit(put(file, "old")).succeeds()
	u := c.newUser()
	u.reads(file, "old", false)
	u.reads(file, "old", true)
	return u
}

func TestAWriteThroughOneCacheIsReadThroughAnother(t *testing.T) {
	c := newCell(t)
	a, b := newCacher(c), c.newUser()
	b.read(file)
	a.open(file, 0).write("new").succeeds()
	for _, u := range []*user{a, b} {
		u.reads(file, "new", false)
		u.reads(file, "new", true)
	}
}

func TestAWriteWaitsForACacherAndHoldsUpNothingElse(t *testing.T) {
	c := newCell(t)
	cacher, reader := newCacher(c), c.newUser()
	cacher.cutOff = true
	writing := c.commit(put(file, "new")).waits()
	c.commit(put(api.Root+"/other", "")).succeeds()
	cacher.reads(file, "old", true)
	reader.reads(file, "old", false)
	reader.reads(file, "old", false) // Nobody may start to cache it meanwhile.

	cacher.reconnect()
	writing.succeeds()
	cacher.reads(file, "new", false)
}

func TestACacherHoldsUpAWriteForALeaseAtMost(t *testing.T) {
	for name, misbehave := range map[string]func(*user){
		"it is dead":                       func(u *user) { u.cutOff = true },
		"it renews but never acknowledges": func(u *user) { u.deaf = true },
	} {
		t.Run(name, func(t *testing.T) {
			c := newCell(t)
			cacher := newCacher(c)
			misbehave(cacher)
			writing := c.commit(put(file, "new"))
			c.pass(time.Minute)
			if writing.succeedsAt(testLease); cacher.jeopardyAt == 0 || cacher.view.Expiry() > writing.at {
				t.Errorf("the cacher trusted its cache until %v", cacher.view.Expiry())
			}
		})
	}
}

func TestEveryKindOfCachedAnswerHoldsUpWhatWouldChangeIt(t *testing.T) {
	const child, absent = dir + "/child", dir + "/absent"
	stat := func(path string) func(*chubbyv1.Call, string) proto.Message {
		return func(call *chubbyv1.Call, _ string) proto.Message {
			return &chubbyv1.GetStatRequest{Call: call, Path: path}
		}
	}
	list := func(path string) func(*chubbyv1.Call, string) proto.Message {
		return func(call *chubbyv1.Call, _ string) proto.Message {
			return &chubbyv1.ReadDirRequest{Call: call, Path: path}
		}
	}
	check := func(call *chubbyv1.Call, sequencer string) proto.Message {
		return &chubbyv1.CheckSequencerRequest{Call: call, Sequencer: sequencer}
	}
	commit := func(op *chubbyv1.Operation) func(userHandle) *outcome {
		return func(h userHandle) *outcome { return h.u.c.commit(op) }
	}
	for name, test := range map[string]struct {
		read   func(call *chubbyv1.Call, sequencer string) proto.Message
		change func(holder userHandle) *outcome
	}{
		"metadata, a write":            {stat(child), func(h userHandle) *outcome { return h.write("new") }},
		"metadata, a release":          {stat(child), userHandle.release},
		"metadata, another holder":     {stat(child), func(h userHandle) *outcome { return h.u.open(child, 0).acquire(shared) }},
		"metadata, a TryAcquire":       {stat(child), func(h userHandle) *outcome { return h.u.open(child, 0).try(shared) }},
		"metadata, a deletion":         {stat(child), commit(remove(child))},
		"absence, a creation":          {stat(absent), commit(put(absent, ""))},
		"absent listing, a creation":   {list(absent), commit(mkdir(absent))},
		"listing, a new child":         {list(dir), commit(put(absent, ""))},
		"listing, a child's write":     {list(dir), commit(put(child, "new"))},
		"listing, a child's release":   {list(dir), userHandle.release},
		"listing, a child's deletion":  {list(dir), commit(remove(child))},
		"sequencer, a release":         {check, userHandle.release},
		"sequencer, a closed handle":   {check, userHandle.close},
		"sequencer, a closed session":  {check, func(h userHandle) *outcome { return h.u.close() }},
		"sequencer, the node deletion": {check, commit(remove(child))},
	} {
		t.Run(name, func(t *testing.T) {
			c := newCell(t)
			c.commit(mkdir(dir)).succeeds()
			holder, cacher := c.newUser().open(child, 0), c.newUser()
			header := cacher.header()
			header.Cache = true
			c.send(test.read(header, holder.acquire(shared).sequencer()))
			cacher.cutOff = true
			changing := test.change(holder).waits()
			cacher.reconnect()
			changing.succeeds()
		})
	}
}

func TestAFillThatItsInvalidationOvertakesIsNotCachedOrJoined(t *testing.T) {
	c := newCell(t)
	c.commit(put(file, "old")).succeeds()
	u := c.newUser()
	fill, _ := u.cache.Begin(cache.Contents, "/file")
	inFlight := u.ask(file)
	if !inFlight.GetCacheable() {
		t.Fatal("the read may not be cached")
	}
	c.commit(put(file, "new")).succeeds()

	later, mine := u.cache.Begin(cache.Contents, "/file")
	if !mine {
		t.Error("a later reader has joined the fill")
	}
	u.cache.Finish(fill, string(inFlight.GetContents()), 0)
	u.cache.Abandon(later)
	u.reads(file, "new", false)
}

func TestANewMasterServesReadsAtOnceAndWritesOnceCachersHaveCheckedIn(t *testing.T) {
	for name, returns := range map[string]bool{"it checks in": true, "it runs out": false} {
		t.Run(name, func(t *testing.T) {
			c := newCell(t)
			cacher := newCacher(c)
			cacher.cutOff, c.newUser().cutOff = true, true // Nobody waits for the second, which never cached.
			c.failOver(0)
			c.stat(file).succeeds()
			writing := c.commit(put(file, "new"))
			c.pass(time.Second)
			writing.waits()
			cacher.reads(file, "old", true)
			if returns {
				cacher.reconnect()
				writing.succeedsAt(time.Second)
				cacher.reads(file, "new", false)
			} else {
				c.pass(time.Minute)
				writing.succeedsAt(testLease)
			}
		})
	}
}

// This is the hole of §4.4: a session that the store does not know to cache.
func TestASessionIsStoredAsACacherBeforeItMayCache(t *testing.T) {
	c := newCell(t)
	header := c.newUser().header()
	header.Cache, c.stalled = true, true
	reading := c.send(&chubbyv1.GetStatRequest{Call: header, Path: api.Root})
	if c.m.TakeConfirm() {
		c.m.Confirmed(c.clock())
	}
	reading.waits()
	c.flush()
	reading.succeeds()
}

func TestOldHandlesAndConditionsFailOnceAFileIsCreatedAgain(t *testing.T) {
	c := newCell(t)
	h := c.newUser().open(file, 0)
	old := c.statOfFile()
	c.commit(remove(file)).succeeds()
	c.commit(put(file, "")).succeeds()
	h.u.hears("handle_invalid")
	for range 2 {
		h.write("new").fails(api.ErrStaleHandle)
		h.acquire(exclusive).fails(api.ErrStaleHandle)
		c.send(&chubbyv1.GetStatRequest{Call: h.u.header(), Handle: h.id}).fails(api.ErrStaleHandle)
		c.send(&chubbyv1.DeleteRequest{Call: h.u.numbered(), Handle: h.id}).fails(api.ErrStaleHandle)
		for _, condition := range []*chubbyv1.Condition{
			{Path: file, Instance: old.GetInstance(), ContentGeneration: old.GetContentGeneration()},
			{Path: file, Version: old.GetVersion()},
		} {
			c.send(&chubbyv1.CommitRequest{Conditions: []*chubbyv1.Condition{condition}}).fails(api.ErrConditionFailed)
		}
		c.failOver(0)
	}
}
