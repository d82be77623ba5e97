package rules_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
)

const keyedFile = api.Root + "/keyed"

func keyed(header *chubbyv1.Call, key, fingerprint string, sender uint64) *chubbyv1.Call {
	header.Idempotency = &chubbyv1.Idempotency{Key: key, Fingerprint: []byte(fingerprint), KeepMs: time.Minute.Milliseconds(), Sender: sender}
	return header
}

func TestAKeyedWriteTakesEffectOnceWhileItsKeyIsKept(t *testing.T) {
	c := newCell(t)
	send := func(fingerprint string, op *chubbyv1.Operation) *outcome {
		return c.send(&chubbyv1.CommitRequest{Call: keyed(&chubbyv1.Call{Epoch: c.config.Epoch}, "key", fingerprint, 0), Operations: []*chubbyv1.Operation{op}})
	}
	gives := func(want uint64) {
		t.Helper()
		if got := response[*chubbyv1.CommitResponse](send("a", put(keyedFile, "x"))).GetStats()[0].GetContentGeneration(); got != want {
			t.Fatalf("the generation is %d, want %d", got, want)
		}
	}
	send("failing", remove(keyedFile)).fails(api.ErrNotFound) // Which leaves the key free.
	gives(1)
	gives(1)
	send("b", put(keyedFile, "y")).fails(api.ErrInvalid)
	c.failOver(time.Second)
	c.pass(59 * time.Second)
	gives(1)
	c.pass(2 * time.Second)
	c.failOver(time.Second)
	gives(2)
}

func TestAKeyedAcquireIsUndoneOnlyWhenNobodyCanHaveItsAnswer(t *testing.T) {
	c := newCell(t)
	u := c.newUser()
	h := u.open(keyedFile, 0)
	acquire := func(sender uint64) *outcome {
		return h.acquireAs(keyed(u.header(), "key", "", sender), chubbyv1.LockMode_LOCK_MODE_EXCLUSIVE)
	}
	cancel := func(sender uint64) { u.cancel(keyed(u.header(), "key", "", sender)).succeeds() }

	cancel(9) // It overtakes its call.
	acquire(9).fails(api.ErrCanceled)

	first := acquire(1).sequencer()
	if again := acquire(2).sequencer(); again != first {
		t.Fatalf("the same key gave %s and then %s", first, again)
	}
	c.failOver(time.Second)
	if cancel(1); !c.valid(first) {
		t.Fatal("the hold was undone though sender 2 has its sequencer")
	}
	c.failOver(time.Second)
	if cancel(2); c.valid(first) {
		t.Fatal("the hold outlived all of its senders")
	}
	if !c.valid(acquire(3).sequencer()) {
		t.Fatal("a retry was given the hold that had been undone")
	}
}

func TestAKeyedWaitKeepsItsPlaceWhileAnyCopyListens(t *testing.T) {
	c := newCell(t)
	const mode = chubbyv1.LockMode_LOCK_MODE_EXCLUSIVE
	holder, u := c.newUser().open(keyedFile, 0), c.newUser()
	holder.acquire(mode).succeeds()
	h := u.open(keyedFile, 0)
	hangUp := func(o *outcome) {
		c.m.HangUp(c.clock(), o.call)
		c.settle()
	}
	alone := h.acquireAs(keyed(u.header(), "key", "", 1), mode).waits()
	hangUp(alone)
	alone.fails(api.ErrCanceled)

	first := h.acquireAs(keyed(u.header(), "key", "", 2), mode).waits()
	later := c.newUser().open(keyedFile, 0).acquire(mode).waits()
	second := h.acquireAs(keyed(u.header(), "key", "", 3), mode).waits()
	hangUp(first)
	holder.release().succeeds()
	second.succeeds()
	later.waits()
}

func TestALateCopyOfARefusedCallIsRefusedToo(t *testing.T) {
	c := newCell(t)
	send := func(sender uint64) *outcome {
		return c.send(&chubbyv1.CommitRequest{Call: keyed(&chubbyv1.Call{Epoch: c.config.Epoch}, "key", "", sender), Operations: []*chubbyv1.Operation{remove(keyedFile)}})
	}
	send(1).fails(api.ErrNotFound)
	c.commit(put(keyedFile, "x")).succeeds()
	send(1).fails(api.ErrNotFound)
	send(2).succeeds()
}

func TestMalformedIdempotencyIsRefused(t *testing.T) {
	c := newCell(t)
	for _, header := range []*chubbyv1.Call{
		keyed(&chubbyv1.Call{}, "no epoch", "", 0),
		keyed(c.newUser().numbered(), "numbered", "", 0),
		keyed(&chubbyv1.Call{Epoch: c.config.Epoch}, "", "", 0),
		keyed(&chubbyv1.Call{Epoch: c.config.Epoch}, "key", string(make([]byte, 33)), 0),
		{Epoch: c.config.Epoch, Idempotency: &chubbyv1.Idempotency{Key: "for ever", KeepMs: 300_001}},
	} {
		c.send(&chubbyv1.CommitRequest{Call: header, Operations: []*chubbyv1.Operation{put(keyedFile, "x")}}).fails(api.ErrInvalid)
	}
	c.stat(keyedFile).fails(api.ErrNotFound)
}

func TestListLocksPagesThroughEveryLockOnce(t *testing.T) {
	c := newCell(t)
	u := c.newUser()
	const locks = 2*api.MaxPageSize + 1
	name := func(i int) string { return fmt.Sprintf("%s/kv/%04d", api.Root, i) }
	for i := range locks {
		u.open(name(i), 0).acquire(chubbyv1.LockMode_LOCK_MODE_SHARED).succeeds()
	}
	u.open(api.Root+"/kv-outside", 0).acquire(chubbyv1.LockMode_LOCK_MODE_SHARED).succeeds()
	seen := 0
	for request, more := (&chubbyv1.ListLocksRequest{Path: api.Root + "/kv"}), true; more; {
		page := response[*chubbyv1.ListLocksResponse](c.send(request))
		for _, l := range page.GetLocks() {
			if l.GetPath() != name(seen) || l.GetHolderCount() != 1 {
				t.Fatalf("lock %d is %v", seen, l)
			}
			seen, request.After = seen+1, l.GetPath()
		}
		more = page.GetMore()
	}
	if seen != locks {
		t.Fatalf("%d locks were listed, want %d", seen, locks)
	}
}
