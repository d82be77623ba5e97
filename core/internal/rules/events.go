package rules

import (
	"maps"
	"slices"

	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/subscription"
)

// maxNamedChildren is the most differing children that are named one by one.
const maxNamedChildren = 1000

// subscriptions is where a session stands in the stream of events.
type subscriptions struct {
	// told is the version up to which the session's events have been queued.
	told uint64
	// live means that events are queued as they happen. It is unset after a
	// fail-over, and when the session falls behind, until resumeEvents.
	live bool
	// behind means that told is this master's own count, and not yet to be learned from the client.
	behind bool
}

func (h *handle) subscription() subscription.Handle {
	return subscription.Handle{
		Path: h.GetPath(), Instance: h.GetInstance(), Tag: h.GetTag(), Kinds: h.GetEvents(), Twin: h.isTwin(),
		After: h.GetOpenedAt(), Veiled: subscription.Span{To: h.GetVeiledTo()},
	}
}

// tellHandles queues the events of a change that has just become durable.
func (m *Master) tellHandles(change *chubbyv1.Change) {
	version := change.GetStat().GetVersion()
	var order []*session
	var bySession map[*session][]*chubbyv1.Event
	for _, path := range [2]string{change.GetPath(), parentOf(change.GetPath())} {
		for _, h := range m.opened[path] {
			s := h.session
			if h.GetEvents() == 0 && !change.GetDeleted() || s == nil || s.ended || !s.live || version <= s.told {
				continue
			}
			events := h.subscription().Events(bySession[s], change)
			if len(events) == 0 {
				continue
			}
			if bySession == nil {
				bySession = map[*session][]*chubbyv1.Event{}
			}
			if bySession[s] == nil {
				order = append(order, s)
			}
			bySession[s] = events
		}
	}
	for _, s := range order {
		s.tell(bySession[s], version)
	}
	if change.GetDeleted() {
		for _, h := range slices.Clone(m.opened[change.GetPath()]) {
			if h.GetInstance() == change.GetStat().GetInstance() {
				m.unlist(h)
			}
		}
	}
}

// tell queues the events of one version, unless the session is too far behind.
func (s *session) tell(events []*chubbyv1.Event, version uint64) bool {
	if s.lease.Full() {
		s.told, s.live, s.behind = version-1, false, true
		return false
	}
	s.lease.Notify(events, version)
	s.told = version
	return true
}

// resumeEvents gives a session that has just been heard from the events that it
// has missed: the very same while the history lasts, and otherwise what differs (§4.6).
func (m *Master) resumeEvents(s *session, cursor uint64) {
	published := m.history.Published
	switch {
	case s.lease.Full():
		return
	case s.live:
		if len(s.handles) > 0 && published > s.told+subscription.CursorSlack {
			s.tell(nil, published)
		}
		return
	case !s.behind:
		s.told = min(cursor, published)
	}
	s.live = true
	var affected []*handle
	since := m.version
	for _, id := range slices.Sorted(maps.Keys(s.handles)) {
		h := s.handles[id]
		m.tellIfWanted(h)
		if h.GetRevoked() {
			m.tellRevoked(h)
		}
		from := max(s.told, h.GetOpenedAt())
		if n := h.node; n == nil || h.GetEvents() != 0 && max(n.stat().GetVersion(), n.childrenAt) > from {
			affected, since = append(affected, h), min(since, from)
		}
	}
	if len(affected) == 0 || since >= published {
		return
	}
	if changes, kept := m.history.After(since); kept {
		s.replay(affected, changes)
		return
	}
	var events []*chubbyv1.Event
	for _, h := range affected {
		events = h.differences(events, max(s.told, h.GetOpenedAt()))
	}
	version := m.version
	s.told = version
	m.afterCommit(func() { s.lease.Notify(events, version) })
}

func (s *session) replay(handles []*handle, changes []*chubbyv1.Change) {
	deleted := map[uint64]bool{} // by instance
	for _, change := range changes {
		if change.GetDeleted() {
			deleted[change.GetStat().GetInstance()] = true
		}
	}
	var subscribed []subscription.Handle
	for _, h := range handles {
		// One whose node went earlier has been told, and the path's later changes are not its own.
		if h.listed != 0 || deleted[h.GetInstance()] {
			subscribed = append(subscribed, h.subscription())
		}
	}
	subscription.Replay(subscribed, changes, s.tell)
}

// differences appends events that cover whatever has happened to the handle's node after a version.
func (h *handle) differences(events []*chubbyv1.Event, since uint64) []*chubbyv1.Event {
	n, to := h.node, h.subscription()
	if to.Twin { // Its directory's stand-in may have come and gone.
		return to.ListAgain(events)
	}
	if n == nil {
		return to.Emit(events, subscription.HandleInvalid, "")
	}
	events = to.OwnDifferences(events, n.stat(), since)
	if n.removedAt > since {
		events = to.Emit(events, subscription.ChildRemoved, "")
	}
	named := 0
	n.eachChild("", func(child *node) bool {
		switch stat := child.stat(); {
		case stat.GetVersion() <= since:
			return true
		case named == maxNamedChildren:
			events = to.Emit(to.Emit(events, subscription.ChildAdded, ""), subscription.ChildModified, "")
			return false
		case stat.GetInstance() > since:
			if events = to.Emit(events, subscription.ChildAdded, nameOf(child.path)); stat.GetVersion() > stat.GetInstance() {
				events = to.Emit(events, subscription.ChildModified, nameOf(child.path))
			}
		default:
			events = to.Emit(events, subscription.ChildModified, nameOf(child.path))
		}
		named++
		return true
	})
	return events
}

// tellConflict tells holders of a request in the given mode that they stand in the way of.
func (m *Master) tellConflict(holders []*handle, mode chubbyv1.LockMode) {
	for _, h := range holders {
		events := h.subscription().Emit(nil, subscription.LockConflict, "")
		if s := h.session; len(events) > 0 && s != nil && conflict(mode, h.GetHold().GetMode()) {
			m.afterCommit(func() {
				switch {
				case !s.live || s.ended:
				case s.lease.Full():
					s.told, s.live, s.behind = max(s.told, m.history.Published), false, true
				default:
					s.lease.Notify(events, 0)
				}
			})
		}
	}
}

// tellIfWanted tells a holder if others are waiting already.
func (m *Master) tellIfWanted(h *handle) {
	if h.GetHold() == nil || h.GetEvents()&(1<<subscription.LockConflict) == 0 {
		return
	}
	for _, waiter := range m.locks[h.GetPath()].waiters {
		if mode := waiter.GetWait().GetMode(); conflict(mode, h.GetHold().GetMode()) {
			m.tellConflict([]*handle{h}, mode)
			return
		}
	}
}
