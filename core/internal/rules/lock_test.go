package rules_test

import (
	"strings"
	"testing"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/lease"
)

const testDelay = 5 * time.Second

func TestAWaiterWhoseSessionEndsIsNeverGranted(t *testing.T) {
	for name, end := range map[string]func(c *testCell, waiter *user){
		"it expires": func(c *testCell, waiter *user) {
			waiter.cutOff = true
			c.pass(testLease)
		},
		"it is closed": func(_ *testCell, waiter *user) { waiter.close().succeeds() },
		"it expires under the next master": func(c *testCell, waiter *user) {
			waiter.cutOff = true
			c.failOver(0)
			c.pass(testLease)
		},
	} {
		t.Run(name, func(t *testing.T) {
			c := newCell(t)
			holder, waiter, next := c.newUser().open(file, 0), c.newUser().open(file, 0), c.newUser().open(file, 0)
			holder.acquire(exclusive).succeeds()
			waiting := waiter.acquire(exclusive).waits()
			end(c, waiter.u)
			behind := next.acquire(exclusive).waits()
			holder.release().succeeds()
			behind.succeeds()
			if generation := c.statOfFile().GetLockGeneration(); generation != 2 || waiting.response != nil {
				t.Errorf("the lock was taken %d times, and the waiter was told %v", generation, waiting.response)
			}
		})
	}
}

func TestAWaiterThatExpiresTogetherWithTheHolderIsNeverGranted(t *testing.T) {
	c := newCell(t)
	holder, waiter := c.newUser().open(file, 0), c.newUser().open(file, 0)
	holder.acquire(exclusive).succeeds()
	waiting := waiter.acquire(exclusive).waits()
	holder.u.cutOff, waiter.u.cutOff = true, true
	c.pass(testLease)
	waiting.fails(api.ErrSessionExpired)
	if stat := c.statOfFile(); stat.GetLockGeneration() != 1 || stat.GetHolders() != 0 {
		t.Errorf("the lock is left as %v", stat)
	}
}

func TestACancelledAcquireLeavesTheLockFree(t *testing.T) {
	type scene struct {
		*testCell
		holder, waiter userHandle
		header         *chubbyv1.Call
	}
	for name, play := range map[string]func(scene){
		"before it arrives": func(s scene) {
			s.holder.release().succeeds()
			s.waiter.u.cancel(s.header).succeeds()
			s.waiter.acquireAs(s.header, exclusive).fails(api.ErrCanceled)
		},
		"while it waits": func(s scene) {
			waiting := s.waiter.acquireAs(s.header, exclusive).waits()
			s.waiter.u.cancel(s.header).succeeds()
			waiting.fails(api.ErrCanceled)
			s.holder.release().succeeds()
		},
		"while its grant is being committed": func(s scene) {
			s.waiter.acquireAs(s.header, exclusive).waits()
			s.stalled = true
			s.holder.release().waits()
			cancelled := s.waiter.u.cancel(s.header).waits()
			s.stalled = false
			s.settle()
			cancelled.succeeds()
		},
		"after its grant": func(s scene) {
			waiting := s.waiter.acquireAs(s.header, exclusive)
			s.holder.release().succeeds()
			s.waiter.u.cancel(s.header).succeeds()
			if s.valid(waiting.sequencer()) {
				s.t.Fatalf("the sequencer of the cancelled Acquire is valid")
			}
		},
		"after its grant and a fail-over": func(s scene) {
			s.waiter.acquireAs(s.header, exclusive)
			s.holder.release().succeeds()
			s.failOver(0)
			s.waiter.u.cancel(s.header).succeeds()
		},
		"by hanging up on a call without a number": func(s scene) {
			waiting := s.waiter.acquireAs(s.waiter.u.header(), exclusive).waits()
			s.stalled = true
			s.holder.release()
			s.m.HangUp(s.clock(), waiting.call)
			s.stalled = false
			s.settle()
		},
		"by a fail-over, for a call without a number": func(s scene) {
			s.waiter.acquireAs(s.waiter.u.header(), exclusive).waits()
			s.failOver(0)
			s.holder.release().succeeds()
		},
	} {
		t.Run(name, func(t *testing.T) {
			c := newCell(t)
			holder, waiter := c.newUser().open(file, testDelay), c.newUser().open(file, testDelay)
			holder.acquire(exclusive).succeeds()
			play(scene{c, holder, waiter, waiter.u.numbered()})
			holder.try(exclusive).succeeds()
		})
	}
}

func TestALateCancelSparesALaterHold(t *testing.T) {
	c := newCell(t)
	h := c.newUser().open(file, 0)
	first := h.u.numbered()
	h.acquireAs(first, exclusive).succeeds()
	h.release().succeeds()
	sequencer := h.acquire(exclusive).sequencer()
	h.u.cancel(first).succeeds()
	if !c.valid(sequencer) {
		t.Error("cancelling the first Acquire has undone the second")
	}
}

func TestTwoHandlesOfOneSessionExcludeEachOther(t *testing.T) {
	c := newCell(t)
	u := c.newUser()
	first, second := u.open(file, 0), u.open(file, 0)
	first.acquire(exclusive).succeeds()
	second.try(exclusive).fails(api.ErrBusy)
	second.try(shared).fails(api.ErrBusy)
	second.release().fails(api.ErrNotHeld)
	waiting := second.acquire(exclusive).waits()
	first.release().succeeds()
	waiting.succeeds()
}

func TestAHolderPausedPastItsLeaseIsRefused(t *testing.T) {
	c := newCell(t)
	holder, server := c.newUser().open(file, 0), c.newUser().open(api.Root+"/resource", 0)
	sequencer := holder.acquire(exclusive).sequencer()
	fenced := &chubbyv1.CommitRequest{Sequencers: []string{sequencer}, Operations: []*chubbyv1.Operation{put(api.Root+"/resource", "late")}}
	c.send(&chubbyv1.SetSequencerRequest{Call: server.u.numbered(), Handle: server.id, Sequencer: sequencer}).succeeds()
	c.send(fenced).succeeds()
	server.write("in time").succeeds()

	holder.u.cutOff = true
	c.pass(testLease)
	c.send(fenced).fails(api.ErrStaleSequencer)
	server.write("late").fails(api.ErrStaleSequencer)
	holder.write("late").fails(api.ErrSessionExpired)
	server.u.reads(api.Root+"/resource", "in time", false)
	if c.valid(sequencer) {
		t.Error("the sequencer is still valid")
	}
}

func TestAFencedWriteThatWaitsForACacheIsCheckedAgain(t *testing.T) {
	c := newCell(t)
	c.commit(put(api.Root+"/resource", "old")).succeeds()
	holder, cacher := c.newUser().open(file, 0), c.newUser()
	cacher.read(api.Root + "/resource")
	cacher.cutOff = true
	sequencer := holder.acquire(exclusive).sequencer()
	writing := c.send(&chubbyv1.CommitRequest{Sequencers: []string{sequencer}, Operations: []*chubbyv1.Operation{put(api.Root+"/resource", "new")}}).waits()
	holder.release().succeeds()
	cacher.reconnect()
	writing.fails(api.ErrStaleSequencer)
}

func TestEachSharedHolderHasItsOwnSequencer(t *testing.T) {
	c := newCell(t)
	first, second := c.newUser().open(file, 0), c.newUser().open(file, 0)
	ended, lasting := first.acquire(shared).sequencer(), second.acquire(shared).sequencer()
	first.release().succeeds()
	first.acquire(shared).succeeds() // In the same lock generation.
	if c.valid(ended) || !c.valid(lasting) {
		t.Errorf("valid: the hold that ended, %t; the hold that lasts, %t", c.valid(ended), c.valid(lasting))
	}
}

func TestASequencerCannotBeMadeFromWhatStatShows(t *testing.T) {
	c := newCell(t)
	genuine := c.newUser().open(file, 0).acquire(shared).sequencer()
	stat := c.statOfFile()
	hold := api.Hold{Path: "/ls/test/file", Shared: true, LockGeneration: stat.GetLockGeneration(), Fence: stat.GetVersion()}
	if claimed, err := api.Sequencer(genuine).Hold(); err != nil || claimed != hold {
		t.Fatalf("the sequencer claims %+v (%v), and should claim %+v", claimed, err, hold)
	}
	for _, made := range []string{string(hold.Sequencer("")), string(hold.Sequencer("guess")), strings.Replace(genuine, "shared", "exclusive", 1)} {
		if c.valid(made) {
			t.Errorf("%s is valid", made)
		}
	}
}

func TestACutOffHolderIsInJeopardyBeforeItsLockIsGivenAway(t *testing.T) {
	c := newCell(t)
	c.driftPercent = lease.DriftPercent
	holder, waiter := c.newUser().open(file, 0), c.newUser().open(file, 0)
	holder.acquire(exclusive).succeeds()
	waiting := waiter.acquire(exclusive)
	c.pass(time.Minute)
	waiting.waits()
	holder.u.cutOff = true
	c.pass(testLease)
	if jeopardyAt := holder.u.jeopardyAt; waiting.succeeds().at <= jeopardyAt || jeopardyAt == 0 {
		t.Errorf("the holder was in jeopardy from %v, and the lock was given away at %v", jeopardyAt, waiting.at)
	}
}

func TestTryAcquireDuringALockDelaySaysHowLongIsLeft(t *testing.T) {
	c := newCell(t)
	holder, other := c.newUser().open(file, testDelay), c.newUser().open(file, 0)
	holder.acquire(exclusive).succeeds()
	holder.u.cutOff = true
	c.pass(testLease + 2*time.Second)
	for _, mode := range []chubbyv1.LockMode{exclusive, shared} {
		err := other.try(mode).refusal(api.ErrBusy)
		if err.RetryAfter != 3*time.Second || !strings.Contains(err.Message, "lock-delay") || !strings.Contains(err.Message, "3s") {
			t.Errorf("the error is %q, to be retried after %v", err, err.RetryAfter)
		}
	}
	waiting := other.acquire(exclusive).waits()
	c.pass(time.Minute)
	waiting.succeedsAt(testLease + testDelay)
}

func TestOnlyAFailedHolderLeavesALockDelay(t *testing.T) {
	for name, leave := range map[string]func(userHandle) *outcome{
		"Release":      userHandle.release,
		"Close":        userHandle.close,
		"CloseSession": func(h userHandle) *outcome { return h.u.close() },
	} {
		t.Run(name, func(t *testing.T) {
			c := newCell(t)
			holder, other := c.newUser().open(file, testDelay), c.newUser().open(file, 0)
			holder.acquire(exclusive).succeeds()
			leave(holder).succeeds()
			other.try(exclusive).succeeds()
		})
	}
}

func TestASharedHoldersLockDelayKeepsOutOnlyWriters(t *testing.T) {
	c := newCell(t)
	holder, other := c.newUser().open(file, testDelay), c.newUser().open(file, 0)
	holder.acquire(shared).succeeds()
	holder.u.cutOff = true
	c.pass(testLease)
	other.try(exclusive).fails(api.ErrBusy)
	other.try(shared).succeeds()
}

func TestALockDelayOutlivesItsNode(t *testing.T) {
	c := newCell(t)
	holder := c.newUser().openWith(&chubbyv1.OpenRequest{Path: file, Ephemeral: true, LockDelayMs: testDelay.Milliseconds()})
	holder.acquire(exclusive).succeeds()
	holder.u.cutOff = true
	c.pass(testLease)
	c.stat(file).fails(api.ErrNotFound)
	waiting := c.newUser().open(file, 0).acquire(exclusive).waits()
	c.pass(time.Minute)
	waiting.succeedsAt(testLease + testDelay)
}

func TestDeletingANodeDoesNotSlipPastItsHolder(t *testing.T) {
	c := newCell(t)
	holder := c.newUser().open(file, 0)
	sequencer := holder.acquire(exclusive).sequencer()
	c.commit(remove(file)).succeeds()
	waiting := c.newUser().open(file, 0).acquire(exclusive).waits()
	if c.valid(sequencer) {
		t.Error("the sequencer of a deleted node is valid")
	}
	holder.close().succeeds()
	waiting.succeeds()
}

func TestReadersDoNotOvertakeAWaitingWriter(t *testing.T) {
	c := newCell(t)
	open := func() userHandle { return c.newUser().open(file, 0) }
	reader, writer, second, third, lastWriter := open(), open(), open(), open(), open()
	reader.acquire(shared).succeeds()
	writing := writer.acquire(exclusive).waits()
	second.try(shared).fails(api.ErrBusy)
	reading := []*outcome{second.acquire(shared).waits(), third.acquire(shared).waits()}
	last := lastWriter.acquire(exclusive).waits()

	reader.release().succeeds()
	writing.succeeds()
	reading[0].waits()
	writer.release().succeeds()
	reading[0].succeeds()
	reading[1].succeeds()
	second.release().succeeds()
	last.waits()
	third.release().succeeds()
	last.succeeds()
}

func TestReadersGoAheadWhenTheWriterBeforeThemGivesUp(t *testing.T) {
	c := newCell(t)
	u := c.newUser()
	u.open(file, 0).acquire(shared).succeeds()
	writer := u.open(file, 0)
	writing := writer.acquire(exclusive).waits()
	reading := u.open(file, 0).acquire(shared).waits()
	c.send(&chubbyv1.PoisonRequest{Call: u.header(), Handle: writer.id}).succeeds()
	writing.fails(api.ErrClosed)
	reading.succeeds()
}

func TestContentsThatWaitWithAnAcquireCountAgainstTheQuota(t *testing.T) {
	c := newCell(t)
	u := c.newUser()
	u.open(file, 0).acquire(exclusive).succeeds()
	contents := make([]byte, api.MaxFileSize)
	for range c.config.QuotaBytes/api.MaxFileSize + 1 {
		if o := c.send(&chubbyv1.AcquireRequest{Call: u.numbered(), Handle: u.open(file, 0).id, Contents: contents}); o.answered {
			o.fails(api.ErrNoSpace)
			return
		}
	}
	t.Error("waiters keep more bytes than the cell's quota")
}

func TestOnlyTheJoiningOfAQueueMayBePutOff(t *testing.T) {
	for name, next := range map[string]func(c *testCell, holder userHandle) *outcome{
		"a release": func(_ *testCell, holder userHandle) *outcome { return holder.release() },
		"a read":    func(c *testCell, _ userHandle) *outcome { return c.stat(file) },
	} {
		t.Run(name, func(t *testing.T) {
			c := newCell(t)
			holder, waiter := c.newUser().open(file, 0), c.newUser().open(file, 0)
			holder.acquire(exclusive).succeeds()
			c.stalled = true
			waiter.acquire(exclusive).waits()
			if !c.m.WantsCommit() || c.m.CommitAwaited() {
				t.Fatal("a new waiter should need a commit, for which nothing waits")
			}
			if next(c, holder).waits(); !c.m.CommitAwaited() {
				t.Error("its answer waits for a commit that may be put off")
			}
		})
	}
}
