package sim

import (
	"slices"
	"time"

	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/core/internal/record"
)

const (
	exclusive = chubbyv1.LockMode_LOCK_MODE_EXCLUSIVE
	shared    = chubbyv1.LockMode_LOCK_MODE_SHARED
)

func conflict(a, b chubbyv1.LockMode) bool { return a == exclusive || b == exclusive }

// storedHandle is a handle that the store has, beside its client's idea of it.
type storedHandle struct {
	*record.Handle
	id    string
	owner *handle
	// invalid is set once the node has been deleted.
	invalid bool
	// since is the epoch in which the hold or the wait began.
	since uint64
}

type lock struct {
	// holders and waiters are in the order in which they became durable.
	holders, waiters []*storedHandle
	fence            uint64
	failures         []failure
}

// failure is a hold that ended because its session did.
type failure struct {
	mode    chubbyv1.LockMode
	delay   time.Duration
	session *session
}

func (l *ledger) lock(name string) *lock {
	if l.locks[name] == nil {
		l.locks[name] = &lock{}
	}
	return l.locks[name]
}

func without[T comparable](list []T, item T) []T {
	return slices.DeleteFunc(list, func(other T) bool { return other == item })
}

func (l *ledger) noteSession(id string, exists bool) {
	l.sessions[id] = exists
	s := l.w.sessions[id]
	if exists || s == nil {
		return
	}
	l.w.logf("durable: the end of session %s", id)
	if s.ended = true; s.trusted() {
		l.w.failf("session %s has ended before %s is in jeopardy", id, s.client.name)
	}
}

func (l *ledger) handle(id string) *storedHandle {
	if i := slices.IndexFunc(l.handles, func(h *storedHandle) bool { return h.id == id }); i >= 0 {
		return l.handles[i]
	}
	return nil
}

func (l *ledger) noteHandle(id string, next *record.Handle) {
	w := l.w
	if w.trace != nil {
		w.logf("durable: handle %s: %v", id, next)
	}
	h := l.handle(id)
	if h == nil {
		h = &storedHandle{Handle: &record.Handle{}, id: id, owner: w.sessions[next.GetSession()].byTag[next.GetTag()]}
		if h.owner.stored != nil || !h.owner.mayOpen {
			w.failf("an Open of %s took effect twice, or after it had failed", next.GetPath())
		}
		h.owner.stored, l.handles = h, append(l.handles, h)
	}
	last, lk := h.Handle, l.lock(next.GetPath())
	h.Handle = next
	if last.GetHold() != nil && last.GetHold().GetFence() != next.GetHold().GetFence() {
		l.noteRelease(lk, h, last.GetHold())
	}
	if next.GetHold() != nil && last.GetHold().GetFence() != next.GetHold().GetFence() {
		l.noteGrant(lk, h)
	}
	switch {
	case next.GetWait() == nil:
		lk.waiters = without(lk.waiters, h)
	case last.GetWait() == nil:
		lk.waiters, h.since = append(lk.waiters, h), w.store.epoch
	}
}

func (l *ledger) noteGrant(lk *lock, h *storedHandle) {
	w, name, hold := l.w, h.GetPath(), h.GetHold()
	switch {
	case !h.owner.mayGrant:
		w.failf("handle %s was granted %s twice, or after its Acquire had failed", h.id, name)
	case h.owner.session.ended:
		w.failf("handle %s was granted %s after its session had ended", h.id, name)
	case len(lk.waiters) > 0 && lk.waiters[0] != h:
		w.failf("handle %s was granted %s ahead of %s, which came first", h.id, name, lk.waiters[0].id)
	case len(lk.holders) > 0 && conflict(hold.GetMode(), lk.holders[0].GetHold().GetMode()):
		w.failf("handles %s and %s hold %s in conflicting modes", h.id, lk.holders[0].id, name)
	case hold.GetFence() <= lk.fence:
		w.failf("fence %d of %s follows fence %d", hold.GetFence(), name, lk.fence)
	}
	l.checkBelievers(name, hold.GetMode())
	l.checkDelays(lk, name, hold.GetMode())
	w.count("locks granted")
	if len(lk.waiters) > 1 {
		w.count("locks granted ahead of later waiters")
	}
	if len(lk.waiters) > 0 && h.since != w.store.epoch {
		w.count("waits that outlasted a master")
	}
	if len(lk.holders) > 0 {
		w.count("locks shared")
	}
	h.owner.mayGrant, h.since = false, w.store.epoch
	lk.holders, lk.fence = append(lk.holders, h), hold.GetFence()
}

// checkBelievers asks even paused and killed clients what they would think if they ran now.
func (l *ledger) checkBelievers(name string, mode chubbyv1.LockMode) {
	for _, c := range l.w.clients {
		if c.session == nil || !c.session.trusted() {
			continue
		}
		for _, h := range c.session.handles {
			if h.path == name && h.sequencer != "" && conflict(mode, h.mode) {
				l.w.failf("%s was given away while %s is sure that it holds it", name, c.name)
			}
		}
	}
}

// checkDelays counts a lock-delay from when the failed holder's own lease ran out.
func (l *ledger) checkDelays(lk *lock, name string, mode chubbyv1.LockMode) {
	lk.failures = slices.DeleteFunc(lk.failures, func(f failure) bool {
		if !conflict(mode, f.mode) {
			return false
		}
		c := f.session.client
		if gap := l.w.now - c.trueTime(f.session.view.Expiry()); gap < f.delay*1000/fastestRate {
			l.w.failf("%s was granted %v after the lease of %s ran out, inside its lock-delay of %v", name, gap, c.name, f.delay)
		}
		l.w.count("lock-delays kept")
		return true
	})
}

func (l *ledger) noteRelease(lk *lock, h *storedHandle, hold *record.Hold) {
	lk.holders = without(lk.holders, h)
	if h.since != l.w.store.epoch {
		l.w.count("holds that outlasted a master")
	}
	switch s := h.owner.session; {
	case h.owner.lettingGo || s.closed:
	case !s.ended:
		l.w.failf("handle %s lost %s, though its session lives", h.id, h.GetPath())
	case h.owner.lockDelay > 0:
		lk.failures = append(lk.failures, failure{hold.GetMode(), h.owner.lockDelay, s})
	}
}

func (l *ledger) noteClose(id string) {
	l.w.logf("durable: the end of handle %s", id)
	h := l.handle(id)
	switch {
	case h == nil:
		l.w.failf("handle %s was closed twice", id)
	case !h.owner.closed && !h.owner.session.ended:
		l.w.failf("handle %s was closed, though its client wants it and its session lives", id)
	case h.GetHold() != nil || h.GetWait() != nil:
		l.w.failf("handle %s was closed with its hold or its wait", id)
	}
	l.handles = without(l.handles, h)
}
