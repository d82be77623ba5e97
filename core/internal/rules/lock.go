package rules

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/core/internal/record"
	"github.com/chubby/chubby/internal/timers"
)

const (
	exclusive = chubbyv1.LockMode_LOCK_MODE_EXCLUSIVE
	shared    = chubbyv1.LockMode_LOCK_MODE_SHARED
)

// lock belongs to a path, not to an instance. Otherwise deleting a node and
// creating it again would slip past its holder, or past a lock-delay.
type lock struct {
	path string
	// holders and waiters are in order of arrival.
	holders, waiters []*handle
	// A lock-delay keeps each kind of request out until these times. That of a
	// shared holder keeps out only what the holder itself did.
	exclusiveFrom, sharedFrom time.Duration
	delay                     timers.Timer
	granting                  bool
}

func (m *Master) lockAt(path string) *lock {
	l := m.locks[path]
	if l == nil {
		l = &lock{path: path}
		m.locks[path] = l
	}
	return l
}

// holdersOf returns the holders of the instance that state describes.
func (m *Master) holdersOf(state *chubbyv1.Change) []*handle {
	l := m.locks[state.GetPath()]
	if l == nil {
		return nil
	}
	return slices.DeleteFunc(slices.Clone(l.holders), func(h *handle) bool {
		return h.node == nil || h.GetInstance() != state.GetStat().GetInstance()
	})
}

func conflict(a, b chubbyv1.LockMode) bool { return a == exclusive || b == exclusive }

func (l *lock) heldAgainst(mode chubbyv1.LockMode) bool {
	return len(l.holders) > 0 && conflict(mode, l.holders[0].GetHold().GetMode())
}

func (l *lock) delayLeft(mode chubbyv1.LockMode, now time.Duration) time.Duration {
	if mode == shared {
		return l.sharedFrom - now
	}
	return l.exclusiveFrom - now
}

func (l *lock) admits(mode chubbyv1.LockMode, now time.Duration) bool {
	return !l.heldAgainst(mode) && l.delayLeft(mode, now) <= 0
}

func (l *lock) busy(mode chubbyv1.LockMode, now time.Duration) error {
	switch left := l.delayLeft(mode, now); {
	case l.heldAgainst(mode) && l.holders[0].node == nil:
		return api.Errorf(api.ErrBusy, "the lock on %q is still held through a handle on the node that was deleted", l.path)
	case l.heldAgainst(mode):
		return api.Errorf(api.ErrBusy, "the lock on %q is held", l.path)
	case left > 0:
		err := api.Errorf(api.ErrBusy, "the lock on %q is in its lock-delay, since its holder failed: %v left", l.path, max(left.Round(time.Millisecond), time.Millisecond))
		err.RetryAfter = left
		return err
	default:
		return api.Errorf(api.ErrBusy, "the lock on %q has earlier waiters", l.path)
	}
}

func (m *Master) acquire(c *Call, r *chubbyv1.AcquireRequest, wait bool) (*chubbyv1.AcquireResponse, error) {
	h, err := m.writable(c, r.GetHandle())
	if err != nil {
		return nil, err
	}
	mode := max(r.GetMode(), exclusive)
	switch {
	case r.GetMode() < 0 || mode > shared:
		return nil, api.Errorf(api.ErrInvalid, "lock mode %d is unknown", r.GetMode())
	case h.GetHold() != nil || h.GetWait() != nil:
		return nil, api.Errorf(api.ErrBusy, "this handle already holds or waits for the lock on %q", h.GetPath())
	case r.Contents != nil:
		if err := m.admitWrite(h.node, r.GetContents()); err != nil {
			return nil, err
		}
	}
	l := m.lockAt(h.GetPath())
	defer m.advance(l)
	free := len(l.waiters) == 0 && l.admits(mode, m.now.Mono)
	switch {
	case free && m.clear(l.path):
		return m.grant(l, h, c, mode, r.Contents), nil
	case free && !wait:
		return nil, errBlocked
	case !wait:
		m.tellConflict(l.holders, mode)
		return nil, l.busy(mode, m.now.Mono)
	case c.session.waits >= maxWaitsPerSession:
		return nil, api.Errorf(api.ErrOverLimit, "a session waits for at most %d locks", maxWaitsPerSession)
	}
	if err := m.admitOneMore(c.who.principal, "waiters", c.session.account.waiters, (*chubbyv1.Amounts).GetWaiters); err != nil {
		return nil, err
	}
	if len(r.GetContents()) > 0 {
		if err := m.admitSpace(int64(len(r.GetContents()))); err != nil {
			return nil, err
		}
	}
	m.tickets++
	h.Wait = &record.Wait{Mode: mode, Ticket: m.tickets, Contents: r.Contents, Slot: c.header.GetSlot(), Number: c.header.GetNumber()}
	m.enqueue(l, h, c)
	m.saveHandle(h)
	m.tellConflict(l.holders, mode)
	return nil, errLater
}

func (m *Master) enqueue(l *lock, h *handle, c *Call) {
	l.waiters = append(l.waiters, h)
	h.call, c.waiter = c, h
	h.session.waits++
	h.session.account.waiters++
	m.bytes += int64(len(h.GetWait().GetContents()))
}

// dequeue returns the call that waited.
func (m *Master) dequeue(l *lock, h *handle) *Call {
	if i := slices.Index(l.waiters, h); i == 0 {
		l.waiters[0], l.waiters = nil, l.waiters[1:]
	} else {
		l.waiters = slices.Delete(l.waiters, i, i+1)
	}
	m.bytes -= int64(len(h.GetWait().GetContents()))
	h.session.account.waiters--
	c := h.call
	h.Wait, h.call, c.waiter = nil, nil, nil
	h.session.waits--
	return c
}

// stopWaiting fails the handle's Acquire, if it has one.
func (m *Master) stopWaiting(h *handle, reason error) {
	if h.call == nil {
		return
	}
	l := m.locks[h.GetPath()]
	c := m.dequeue(l, h)
	m.saveHandle(h)
	m.finish(c, nil, reason)
	m.advance(l)
}

// advance grants the lock to those at the head of its queue, and forgets it once it is unused.
func (m *Master) advance(l *lock) {
	if l.granting {
		return
	}
	l.granting = true
	m.spawn(func() bool {
		for len(l.waiters) > 0 && l.admits(l.waiters[0].GetWait().GetMode(), m.now.Mono) {
			h := l.waiters[0]
			if err := m.checkGrant(h); errors.Is(err, errBlocked) {
				return false
			} else if err != nil {
				m.stopWaiting(h, err)
				m.endTrip(m.running)
				continue
			}
			if !m.clear(l.path) {
				return false
			}
			wait := h.GetWait()
			c := m.dequeue(l, h)
			m.actor = c.who
			m.finish(c, m.grant(l, h, c, wait.GetMode(), wait.Contents), nil)
			m.tellIfWanted(h)
			m.endTrip(m.running)
			m.endStep()
		}
		l.granting = false
		if len(l.holders) == 0 && len(l.waiters) == 0 && l.exclusiveFrom == 0 {
			delete(m.locks, l.path)
		}
		return true
	})
}

// checkGrant checks again what may have changed while a handle waited. The cell's own quota has counted its contents.
func (m *Master) checkGrant(h *handle) error {
	if !m.tokenStands(h.session) {
		return errBadToken
	}
	var growth usage
	if wait := h.GetWait(); wait.Contents != nil {
		growth.bytes = int64(len(wait.GetContents()) - len(h.node.state.GetContents()))
	}
	return cmp.Or(m.permit(h.session.principal(), toWrite, h.node), m.checkRequired(h, true), m.admitSubtree(h.node, growth))
}

// grant writes contents too, unless they are nil.
func (m *Master) grant(l *lock, h *handle, c *Call, mode chubbyv1.LockMode, contents []byte) *chubbyv1.AcquireResponse {
	next := h.node.draft()
	next.Acquired = true
	if next.GetStat().GetHolders() == 0 {
		m.raise(&next.Stat.LockGeneration)
	}
	hold := api.Hold{
		Path:           "/ls/" + m.config.Cell + l.path[len(api.Root):],
		Shared:         mode == shared,
		LockGeneration: next.GetStat().GetLockGeneration(),
		Fence:          m.version + 1,
	}
	h.Hold = &record.Hold{Mode: mode, Fence: hold.Fence, Sequencer: string(hold.Sequencer(m.secret())), OwnsContents: contents != nil}
	l.holders = append(l.holders, h)
	m.saveHandle(h)
	if contents != nil {
		m.write(next, contents, h)
	}
	c.result.UndoHandle, c.result.UndoFence = h.id, hold.Fence
	return &chubbyv1.AcquireResponse{Sequencer: h.GetHold().GetSequencer(), Stat: m.shown(h.session.principal(), m.apply(h.node, next))}
}

// release lets go even of a deleted node's lock, and even if the handle's own
// sequencer is stale: only writing is refused then.
func (m *Master) release(c *Call, r *chubbyv1.ReleaseRequest) (*chubbyv1.ReleaseResponse, error) {
	h, err := m.ownHandle(c, r.GetHandle())
	if err != nil {
		return nil, err
	}
	if h.GetHold() == nil {
		return nil, errNotHeld
	}
	if h.node == nil {
		if r.Contents != nil {
			return nil, errNodeDeleted
		}
		m.endHold(h, nil)
		return &chubbyv1.ReleaseResponse{}, nil
	}
	if r.Contents != nil {
		if err := cmp.Or(m.permit(c.who.principal, toWrite, h.node), m.checkRequired(h, true), m.admitWrite(h.node, r.GetContents())); err != nil {
			return nil, err
		}
	}
	if !m.clear(h.GetPath()) {
		return nil, errBlocked
	}
	m.endHold(h, r.Contents)
	return &chubbyv1.ReleaseResponse{}, nil
}

var errNotHeld = api.Errorf(api.ErrNotHeld, "the handle does not hold its node's lock")

// endHold writes contents too, unless they are nil. The running task has been
// cleared for the node, if that exists.
func (m *Master) endHold(h *handle, contents []byte) {
	if h.session != nil && h.session.stored.GetEnding() {
		m.startDelay(h) // It may be letting go because its lease is running out, with requests still on their way.
	}
	l := m.locks[h.GetPath()]
	var next *chubbyv1.Change
	if h.node != nil {
		if next = h.node.draft(); contents != nil {
			m.write(next, contents, h)
		}
	}
	l.holders = slices.DeleteFunc(l.holders, func(other *handle) bool { return other == h })
	h.Hold = nil
	m.saveHandle(h)
	if next != nil {
		m.apply(h.node, next)
	}
	m.advance(l)
}

// startDelay starts the lock-delay of a holder that has failed.
func (m *Master) startDelay(h *handle) {
	if h.GetLockDelayMs() == 0 {
		return
	}
	l := m.locks[h.GetPath()]
	until := m.now.Mono + millis(h.GetLockDelayMs())
	l.exclusiveFrom = max(l.exclusiveFrom, until)
	if h.GetHold().GetMode() == exclusive {
		l.sharedFrom = max(l.sharedFrom, until)
	}
	left := func(from time.Duration) int64 { return max(0, from-m.now.Mono+time.Millisecond-1).Milliseconds() }
	m.save(delayPrefix+l.path, &record.Delay{ExclusiveMs: left(l.exclusiveFrom), SharedMs: left(l.sharedFrom)})
	m.armDelay(l)
}

func (m *Master) armDelay(l *lock) {
	at := l.exclusiveFrom
	if l.sharedFrom > m.now.Mono {
		at = l.sharedFrom
	}
	m.timers.Set(&l.delay, at, func() {
		if l.exclusiveFrom > m.now.Mono {
			m.armDelay(l)
		} else {
			l.exclusiveFrom, l.sharedFrom = 0, 0
			m.erase(delayPrefix + l.path)
		}
		m.advance(l)
	})
}
