package rules_test

import (
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
)

// The store refuses a deposed master's commits and confirmations. This shows that it can do nothing without them.
func TestADeposedMasterExpiresNobodyRenewsNobodyAndAnswersNothing(t *testing.T) {
	c := newCell(t)
	holder, waiter := c.newUser().open(file, 0), c.newUser().open(file, 0)
	sequencer := holder.acquire(exclusive).sequencer()
	waiting := waiter.acquire(exclusive).waits()
	promised := waiter.u.view.Expiry()

	c.stalled, holder.u.cutOff = true, true
	calls := []*outcome{waiting, c.stat(file), c.stat(dir), waiter.write("lost")}
	c.pass(testLease + time.Second)
	holder.u.reconnect()
	calls = append(calls, holder.write("lost"), c.send(&chubbyv1.CheckSequencerRequest{Sequencer: sequencer}), c.send(&chubbyv1.CreateSessionRequest{}))
	f := c.follow(&chubbyv1.FollowRequest{Path: api.Root})
	c.pass(time.Second)
	for _, call := range calls {
		call.waits()
	}
	if _, ready, _ := c.m.Pull(c.clock(), f); ready {
		t.Error("it has sent a snapshot")
	}
	if expiry := waiter.u.view.Expiry(); expiry != promised {
		t.Errorf("it has moved a lease from %v to %v", promised, expiry)
	}

	c.elect()
	if !holder.u.view.Trusted(c.now) || !c.valid(sequencer) {
		t.Error("the holder has lost its session or its lock")
	}
	waiter.u.reads(file, "", false)
}

func TestAReadNeedsAConfirmationThatBeganAfterIt(t *testing.T) {
	c := newCell(t)
	c.stalled = true
	first := c.stat(api.Root)
	c.m.TakeConfirm()
	second := c.stat(api.Root)
	c.m.Confirmed(c.clock())
	first.succeeds()
	second.waits()

	writing := c.commit(put(file, "new"))
	c.store(c.m.TakeBatch())
	third := c.stat(file)
	c.m.Committed(c.clock())
	writing.succeeds()
	third.waits()
	c.flush()
	third.succeeds()
}

func TestARenewalDoesNotWaitForOthersCommits(t *testing.T) {
	c := newCell(t)
	u := c.newUser()
	c.stalled = true
	c.commit(put(file, "slow")).waits()
	c.m.TakeBatch()
	for range 60 {
		c.pass(time.Second)
		if c.m.TakeConfirm() {
			c.m.Confirmed(c.clock())
		}
	}
	if u.jeopardyAt != 0 {
		t.Errorf("a slow disk put a session in jeopardy at %v", u.jeopardyAt)
	}
}

func TestAFilesExpiryDoesNotRestartWithEachMaster(t *testing.T) {
	c := newCell(t)
	c.commit(putFor(file, 10*time.Second), putFor(api.Root+"/brief", 2500*time.Millisecond)).succeeds()
	for range 5 {
		c.pass(time.Second)
		c.failOver(time.Second)
	}
	c.stat(api.Root + "/brief").fails(api.ErrNotFound)
	c.stat(file).succeeds()
	c.pass(time.Millisecond)
	c.stat(file).fails(api.ErrNotFound)
}

func TestADeadHoldersLockIsFreedALeaseAndALockDelayAfterTheCellSettles(t *testing.T) {
	c := newCell(t)
	holder, waiter := c.newUser().open(file, testDelay), c.newUser().open(file, 0)
	holder.acquire(exclusive).succeeds()
	header := waiter.u.numbered()
	waiter.acquireAs(header, exclusive).waits()
	holder.u.cutOff = true
	for range 10 {
		c.pass(testLease / 2)
		c.failOver(time.Second)
	}
	settled := c.now
	waiting := waiter.acquireAs(waiter.u.again(header), exclusive).waits()
	c.pass(time.Minute)
	waiting.succeedsAt(settled + testLease + testDelay)
}

func TestALockDelaySurvivesAFailOver(t *testing.T) {
	c := newCell(t)
	holder, other := c.newUser().open(file, testDelay), c.newUser().open(file, 0)
	holder.acquire(exclusive).succeeds()
	holder.u.cutOff = true
	c.pass(testLease + time.Second)
	c.failOver(0)
	waiting := other.acquire(exclusive).waits()
	c.pass(testDelay)
	if waiting.succeeds().at < testLease+testDelay {
		t.Errorf("the lock was granted at %v, inside its lock-delay", waiting.at)
	}
}

func TestAHolderNeverNoticesAShortFailOver(t *testing.T) {
	// Whenever in the cycle of renewals the master goes, half a lease is left.
	for offset := time.Duration(0); offset < testLease; offset += 100 * time.Millisecond {
		c := newCell(t)
		holder := c.newUser().open(file, 0, handleInvalid, lockConflict)
		sequencer := holder.acquire(exclusive).sequencer()
		c.pass(offset)
		c.failOver(testLease / 2)
		c.pass(time.Minute)
		if holder.u.jeopardyAt != 0 || !c.valid(sequencer) {
			t.Fatalf("after a fail-over at %v: jeopardy at %v, sequencer valid: %t", offset, holder.u.jeopardyAt, c.valid(sequencer))
		}
		holder.u.hears()
		holder.release().succeeds()
	}
}

func TestWaitersKeepTheirOrderThroughAFailOver(t *testing.T) {
	c := newCell(t)
	holder := c.newUser().open(file, 0)
	holder.acquire(exclusive).succeeds()
	const waiters = 8
	var handles [waiters]userHandle
	var headers [waiters]*chubbyv1.Call
	for i := range waiters {
		handles[i] = c.newUser().open(file, 0)
		headers[i] = handles[i].u.numbered()
		handles[i].acquireAs(headers[i], exclusive).waits()
		c.failOver(0)
	}
	var waiting [waiters]*outcome
	for i := waiters - 1; i >= 0; i-- {
		waiting[i] = handles[i].acquireAs(handles[i].u.again(headers[i]), exclusive)
	}
	for i := range waiters {
		waiting[i].waits()
		holder.release().succeeds()
		waiting[i].succeeds()
		holder = handles[i]
	}
}

func TestARetriedCallTakesEffectOnce(t *testing.T) {
	for name, landed := range map[string]bool{"its commit landed": true, "its commit did not": false} {
		t.Run(name, func(t *testing.T) {
			c := newCell(t)
			h := c.newUser().open(file, 0)
			header := h.u.numbered()
			write := func(header *chubbyv1.Call) *outcome {
				return c.send(&chubbyv1.SetContentsRequest{Call: header, Handle: h.id, Contents: []byte("once"), IfGeneration: new(uint64(1))})
			}
			c.stalled = true
			write(header).waits()
			if records := c.m.TakeBatch(); landed {
				c.store(records)
			}
			c.failOver(time.Second)
			write(header).fails(api.ErrNotMaster)
			first := write(h.u.again(header)).succeeds()
			h.write("later").succeeds()
			c.failOver(time.Second)
			if again := write(h.u.again(header)).succeeds(); !proto.Equal(again.response, first.response) {
				t.Errorf("the answers differ: %v, then %v", first.response, again.response)
			}
			if generation := c.statOfFile().GetContentGeneration(); generation != 3 {
				t.Errorf("the content generation is %d after a creation and two writes", generation)
			}
		})
	}
}

func TestACopyOfACallThatItsSlotHasLeftBehindHasNoEffect(t *testing.T) {
	c := newCell(t)
	u := c.newUser()
	write := func(number uint64, contents string) *outcome {
		header := u.header()
		header.Number = number
		return c.send(&chubbyv1.CommitRequest{Call: header, Operations: []*chubbyv1.Operation{put(file, contents)}})
	}
	write(1, "first").succeeds()
	write(2, "second").succeeds()
	write(1, "first").fails(api.ErrOutcomeUnknown)
	u.reads(file, "second", false)
}

func TestAnEphemeralNodeLastsAsLongAsAHandleThroughFailOvers(t *testing.T) {
	c := newCell(t)
	c.newUser().openWith(&chubbyv1.OpenRequest{Path: dir, Directory: true, Ephemeral: true})
	member := c.newUser().openWith(&chubbyv1.OpenRequest{Path: dir + "/member", Ephemeral: true})
	c.users[0].close().succeeds()
	c.failOver(30 * time.Second)
	c.pass(10 * time.Minute)
	c.stat(dir + "/member").succeeds()

	member.u.cutOff = true
	c.failOver(0)
	c.pass(testLease - time.Millisecond)
	c.stat(dir + "/member").succeeds()
	c.pass(time.Millisecond)
	c.stat(dir).fails(api.ErrNotFound)
}

// The session's end is durable at once, but its hold and its node wait for a cache.
func TestTheNextMasterFinishesEndingASession(t *testing.T) {
	c := newCell(t)
	holder := c.newUser().openWith(&chubbyv1.OpenRequest{Path: file, Ephemeral: true, LockDelayMs: testDelay.Milliseconds()})
	sequencer := holder.acquire(exclusive).sequencer()
	cacher := c.newUser()
	cacher.read(file)
	holder.u.cutOff, cacher.deaf = true, true
	c.pass(testLease + time.Second)
	c.stat(file).succeeds()

	cacher.deaf = false
	c.failOver(0)
	c.stat(file).fails(api.ErrNotFound)
	if c.valid(sequencer) {
		t.Error("the sequencer is still valid")
	}
	if err := cacher.open(file, 0).try(exclusive).refusal(api.ErrBusy); err.RetryAfter != testDelay {
		t.Errorf("%v of the lock-delay is left, and all of it should be", err.RetryAfter)
	}
}

func TestAFileExpiresOnTimeThoughTheMasterWasStalled(t *testing.T) {
	c := newCell(t)
	c.commit(putFor(file, 30*time.Second)).succeeds()
	c.now, c.started = c.now+20*time.Second, c.started+20*time.Second // Only the wall clock moves.
	c.pass(10 * time.Second)
	c.stat(file).succeeds()
	c.pass(time.Millisecond)
	c.stat(file).fails(api.ErrNotFound)
}
