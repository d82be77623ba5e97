package behaviour

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/testenv"
	"github.com/chubby/chubby/internal/testrelay"
)

var lockCases = []testCase{
	modesConflict,
	locksAreAdvisory,
	grantsFollowArrival,
	readersDoNotOvertakeAWriter,
	readersGoOnWhenTheWriterGivesUp,
	contendersNeverOverlap,
	contentsAreWrittenWithTheLock,
	orderlyEndsHaveNoLockDelay,
	cancelledGrantLeavesTheLockFree,
	deletionFailsWaitersAndFreesNoLock,
}

// modesConflict covers two handles of one session as well as of two.
func modesConflict(e *env) {
	u := e.user()
	u.mkdir("directory")
	for name, other := range map[string]*user{"file": u, "directory": e.user()} {
		a, b := u.open(name, forWriting), other.open(name, forWriting)
		for _, modes := range [][2]client.LockOptions{{exclusive, exclusive}, {exclusive, shared}, {shared, exclusive}} {
			must(a.Acquire(e.ctx, modes[0]))(e)
			e.refused(errOf(b.TryAcquire(e.ctx, modes[1])), api.ErrBusy, "is held")
			e.refused(errOf(a.Acquire(e.ctx, modes[1])), api.ErrBusy, "already holds")
			e.refused(b.Release(e.ctx), api.ErrNotHeld, "does not hold")
			e.ok(a.Release(e.ctx))
		}
		must(a.TryAcquire(e.ctx, shared))(e)
		must(b.TryAcquire(e.ctx, shared))(e)
		stat := u.stat(name)
		e.check(stat.Lock == client.Shared && stat.Holders == 2, "the lock is %v with %d holders, want shared with 2", stat.Lock, stat.Holders)
	}
}

func locksAreAdvisory(e *env) {
	u := e.user()
	u.mkdir("d")
	u.lock("d", exclusive)
	_, sequencer := e.user().lock("d/f", exclusive)
	e.cell.write("d/f", "by one who holds nothing")
	equal(e, "the contents", u.read("d/f"), "by one who holds nothing")
	e.check(u.valid(sequencer), "a write ended the hold")
}

func grantsFollowArrival(e *env) {
	holder := e.user().holder("f", exclusive)
	users := []*user{e.user(), e.user(), e.user()}
	var handles []client.Handle
	var calls []pending[api.Sequencer]
	for i, mode := range []client.LockOptions{exclusive, shared, shared, exclusive, exclusive, shared} {
		handles = append(handles, users[i%len(users)].open("f", forWriting))
		calls = append(calls, holder.queue(e.ctx, handles[i], mode))
	}
	e.ok(holder.Release(e.ctx))
	for _, turn := range [][]int{{0}, {1, 2}, {3}, {4}, {5}} {
		for _, i := range turn {
			must(calls[i].wait(e))(e)
		}
		equal(e, fmt.Sprint("the holders in the turn of ", turn), e.cell.stat("f").Holders, len(turn))
		for _, i := range turn {
			e.ok(handles[i].Release(e.ctx))
		}
	}
	equal(e, "the lock", e.cell.stat("f").Lock, client.Free)
}

// queueReader returns once a shared Acquire is waiting. No holder is told of
// that, but the handle is busy from then on.
func queueReader(e *env, h client.Handle) pending[api.Sequencer] {
	e.Helper()
	p := start(func() (api.Sequencer, error) { return h.Acquire(e.ctx, shared) })
	testenv.Eventually(e, func() error {
		_, err := h.TryAcquire(e.ctx, shared)
		e.refused(err, api.ErrBusy, "")
		if !mentions(err, "already holds or waits") {
			return err
		}
		return nil
	})
	return p
}

func readersDoNotOvertakeAWriter(e *env) {
	u := e.user()
	first, writer, late := u.holder("f", shared), e.user().open("f", forWriting), u.open("f", forWriting)
	writing := first.queue(e.ctx, writer, exclusive)
	e.refused(errOf(late.TryAcquire(e.ctx, shared)), api.ErrBusy, "earlier waiters")
	reading := queueReader(e, late)
	e.ok(first.Release(e.ctx))
	must(writing.wait(e))(e)
	e.check(!reading.done(), "the late reader did not wait for the writer")
	e.ok(writer.Release(e.ctx))
	must(reading.wait(e))(e)
}

func readersGoOnWhenTheWriterGivesUp(e *env) {
	u := e.user()
	first, writer := u.holder("f", shared), u.open("f", forWriting)
	writing := first.queue(e.ctx, writer, exclusive)
	reading := queueReader(e, u.open("f", forWriting))
	writer.Close(e.ctx)
	e.refused(errOf(writing.wait(e)), api.ErrClosed, "closed")
	must(reading.wait(e))(e)
	equal(e, "the holders", e.cell.stat("f").Holders, 2)
}

func contendersNeverOverlap(e *env) {
	const contenders, rounds = 4, 10
	var handles [contenders]client.Handle
	for i := range handles {
		handles[i] = e.user().open("f", forWriting)
	}
	var inside atomic.Int32
	e.ok(together(contenders, func(i int) error {
		for range rounds {
			if _, err := handles[i].Acquire(e.ctx, exclusive); err != nil {
				return err
			}
			if inside.Add(1) != 1 {
				return errors.New("two hold the lock")
			}
			file, err := handles[i].GetContentsAndStat(e.ctx)
			inside.Add(-1)
			if err := errors.Join(err, handles[i].ReleaseWithContents(e.ctx, []byte(file.Contents+"x"))); err != nil {
				return err
			}
		}
		return nil
	}))
	stat := e.cell.stat("f")
	equal(e, "the size and the lock generation", []int{stat.Size, int(stat.LockGeneration)}, []int{contenders * rounds, contenders * rounds})
}

func contentsAreWrittenWithTheLock(e *env) {
	u := e.user()
	holder, next := u.holder("f", client.LockOptions{Contents: []byte("first")}), u.open("f", forWriting)
	changes := e.follow(u, "f", client.FollowOptions{})
	step := func(contents string, lock client.LockMode, held bool) {
		e.Helper()
		change := changes.next()
		equal(e, "contents, lock and ContentsHeld in one step",
			fmt.Sprint(change.Contents, " ", change.Stat.Lock, change.Stat.ContentsHeld), fmt.Sprint(contents, " ", lock, held))
	}
	step("first", client.Exclusive, true)
	waiting := holder.queue(e.ctx, next, client.LockOptions{Contents: []byte("second")})
	e.refused(errOf(u.open("f", forWriting).TryAcquire(e.ctx, client.LockOptions{Contents: []byte("lost")})), api.ErrBusy, "held")
	e.ok(holder.ReleaseWithContents(e.ctx, []byte("farewell")))
	step("farewell", client.Free, false)
	must(waiting.wait(e))(e)
	step("second", client.Exclusive, true)
	e.ok(next.Release(e.ctx))
	step("second", client.Free, false)
	must(next.Acquire(e.ctx, exclusive))(e)
	step("second", client.Exclusive, false)
	e.ok(next.ReleaseWithContents(e.ctx, []byte{}))
	step("", client.Free, false)
}

func orderlyEndsHaveNoLockDelay(e *env) {
	next := e.user().open("f", forWriting)
	for _, end := range []func(*user, client.Handle){
		func(_ *user, h client.Handle) { e.ok(h.Release(e.ctx)) },
		func(_ *user, h client.Handle) { h.Close(e.ctx) },
		func(u *user, _ client.Handle) { u.Close() },
	} {
		u := e.user()
		h := u.open("f", client.OpenOptions{Write: true, LockDelay: api.MaxLockDelay})
		must(h.TryAcquire(e.ctx, exclusive))(e)
		end(u, h)
		must(next.Acquire(e.ctx, exclusive))(e)
		e.ok(next.Release(e.ctx))
	}
}

func cancelledGrantLeavesTheLockFree(e *env) {
	u, network := e.userBehindRelay()
	holder, waiter := e.cell.holder("f", exclusive), u.open("f", forWriting)
	ctx, cancel := context.WithCancel(e.ctx)
	defer cancel()
	waiting := holder.queue(ctx, waiter, exclusive)

	network.Blackhole(testrelay.ToClient)
	e.ok(holder.Release(e.ctx))
	equal(e, "the lock, granted but not yet heard of", e.cell.stat("f").Lock, client.Exclusive)
	cancel()
	e.refused(errOf(waiting.wait(e)), api.ErrCanceled, "cancelled")
	network.Heal()

	must(holder.Acquire(e.ctx, exclusive))(e)
	e.refused(errOf(waiter.GetSequencer(e.ctx)), api.ErrNotHeld, "does not hold")
}

// The holder may not know of the deletion yet, so a new node's lock waits for it.
func deletionFailsWaitersAndFreesNoLock(e *env) {
	u := e.user()
	holder := u.holder("f", exclusive)
	held := holder.Held()
	waiting := holder.queue(e.ctx, u.open("f", forWriting), exclusive)
	e.cell.remove("f")
	e.refused(errOf(waiting.wait(e)), api.ErrStaleHandle, "deleted")
	testenv.Receive(e, held.Done())
	e.refused(context.Cause(held), api.ErrStaleHandle, "deleted")

	successor := e.user().open("f", forWriting)
	e.refused(errOf(successor.TryAcquire(e.ctx, exclusive)), api.ErrBusy, "deleted")
	holder.Close(e.ctx)
	must(successor.TryAcquire(e.ctx, exclusive))(e)
}
