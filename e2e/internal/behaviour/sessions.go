package behaviour

import (
	"errors"
	"fmt"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/testenv"
)

var sessionCases = []testCase{
	keepAlivesOutlastTheLease,
	lockDelayFollowsAFailedHolder,
	lockDelayOutlivesAnEphemeralNode,
	expiredWaiterIsNeverGranted,
	cutOffHolderStopsBeforeTheNextStarts,
	pausedHolderIsFenced,
	cutOffWatcherIsToldOfJeopardy,
	closingAClientEndsItsSession,
}

func keepAlivesOutlastTheLease(e *env) {
	m := e.mortal()
	h := m.open("f", ephemeral)
	sequencer := must(h.Acquire(e.ctx, exclusive))(e)
	// A session that began later has run out by the time that its file goes.
	clock := e.mortal()
	clock.open("clock", ephemeral)
	clock.vanish()
	e.awaitGone("clock")
	e.check(e.cell.valid(sequencer), "a session that was renewed lost its lock")
	e.ok(h.Release(e.ctx))
}

// awaitLockDelay polls until TryAcquire is refused for a lock-delay, and returns the time left.
func awaitLockDelay(e *env, h client.Handle) (left time.Duration) {
	e.Helper()
	testenv.Eventually(e, func() error {
		_, err := h.TryAcquire(e.ctx, exclusive)
		e.refused(err, api.ErrBusy, "")
		if busy, _ := errors.AsType[*api.Error](err); busy.RetryAfter > 0 {
			e.refused(err, api.ErrBusy, "lock-delay")
			e.refused(err, api.ErrBusy, "s left")
			left = busy.RetryAfter
			return nil
		}
		return err
	})
	return left
}

func lockDelayFollowsAFailedHolder(e *env) {
	const delay = 3 * time.Second
	m, u := e.mortal(), e.user()
	holder := m.subscribe("f", client.LockConflict, client.OpenOptions{Write: true, Create: client.MustCreate, LockDelay: delay})
	sequencer := must(holder.Acquire(e.ctx, exclusive))(e)
	waiting := holder.queue(e.ctx, u.open("f", forWriting), exclusive)
	m.vanish()
	safeUntil := holder.SafeUntil()

	left := awaitLockDelay(e, u.open("f", forWriting))
	e.check(left <= delay, "%v are left of a lock-delay of %v", left, delay)
	e.check(!u.valid(sequencer), "the failed holder's sequencer is valid during the lock-delay")
	must(waiting.wait(e))(e)
	e.check(time.Since(safeUntil) >= delay, "the lock was granted %v after the lease, with a lock-delay of %v", time.Since(safeUntil), delay)
}

func lockDelayOutlivesAnEphemeralNode(e *env) {
	m, options := e.mortal(), ephemeral
	options.LockDelay = api.MaxLockDelay
	must(m.open("f", options).Acquire(e.ctx, exclusive))(e)
	m.vanish()
	e.awaitGone("f")
	next := e.user().open("f", ephemeral)
	e.refused(errOf(next.TryAcquire(e.ctx, shared)), api.ErrBusy, "lock-delay")
	left := awaitLockDelay(e, next)
	e.check(left > api.MaxLockDelay-testenv.Patience, "only %v are left of the longest lock-delay", left)
}

func expiredWaiterIsNeverGranted(e *env) {
	holder, m := e.user().holder("f", exclusive), e.mortal()
	m.open("alive", ephemeral)
	doomed := holder.queue(e.ctx, m.open("f", forWriting), client.LockOptions{Contents: []byte("from the dead")})
	waiting := holder.queue(e.ctx, e.user().open("f", forWriting), exclusive)
	m.vanish()
	e.awaitGone("alive")
	e.ok(holder.Release(e.ctx))
	equal(e, "the next hold's generation", must(must(waiting.wait(e))(e).Hold())(e).LockGeneration, 2)
	m.network.Heal()
	e.refused(errOf(doomed.wait(e)), api.ErrSessionExpired, "expired")
	equal(e, "the contents", e.cell.read("f"), "")
}

func cutOffHolderStopsBeforeTheNextStarts(e *env) {
	m := e.mortal()
	h := m.open("f", client.OpenOptions{Write: true, Create: client.MustCreate, LockDelay: client.NoLockDelay})
	must(h.Acquire(e.ctx, exclusive))(e)
	safe, stop, err := h.WhileSafe(e.ctx)
	e.ok(err)
	defer stop()
	m.vanish()
	must(e.user().open("f", forWriting).Acquire(e.ctx, exclusive))(e)
	e.check(safe.Err() != nil, "the old holder still takes its hold to be safe")
	e.check(time.Now().After(h.SafeUntil()), "the lock moved before the old holder's SafeUntil")
}

func pausedHolderIsFenced(e *env) {
	m := e.mortal()
	lock := m.open("lock", client.OpenOptions{Write: true, Create: client.MustCreate, LockDelay: client.NoLockDelay})
	sequencer := must(lock.Acquire(e.ctx, exclusive))(e)
	fenced := client.Transaction{Sequencers: []api.Sequencer{sequencer}, Do: []client.Operation{e.put("data", "old holder")}}
	must(m.Commit(e.ctx, fenced))(e)
	m.vanish()
	must(e.user().open("lock", forWriting).Acquire(e.ctx, exclusive))(e)
	e.cell.write("data", "new holder")

	defer e.unchanged()()
	m.network.Heal()
	e.refused(errOf(m.Commit(e.ctx, fenced)), api.ErrStaleSequencer, "not valid")
	e.refused(errOf(lock.SetContents(e.ctx, nil)), api.ErrSessionExpired, "expired")
}

func cutOffWatcherIsToldOfJeopardy(e *env) {
	m := e.mortal()
	watcher := m.subscribe("f", client.AllEvents, ephemeral)
	m.vanish()
	m.await(client.SessionJeopardy)
	e.awaitGone("f")
	m.network.Heal()
	m.await(client.SessionExpired)
	watcher.expect(client.HandleInvalid, "")
}

func closingAClientEndsItsSession(e *env) {
	u := e.userWith(client.Config{Lease: api.MaxLease})
	for i := range 3 {
		must(u.open(fmt.Sprint(i), ephemeral).Acquire(e.ctx, exclusive))(e)
	}
	u.write("kept", "")
	u.read("kept")
	u.Close()
	e.cell.write("kept", "without waiting for the closed cache")
	equal(e, "what is left", e.cell.list(""), []string{"kept"})
}
