package rules

import (
	"maps"
	"slices"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
)

const (
	contentsModified = chubbyv1.EventKind_EVENT_KIND_CONTENTS_MODIFIED
	childAdded       = chubbyv1.EventKind_EVENT_KIND_CHILD_ADDED
	childRemoved     = chubbyv1.EventKind_EVENT_KIND_CHILD_REMOVED
	childModified    = chubbyv1.EventKind_EVENT_KIND_CHILD_MODIFIED
	handleInvalid    = chubbyv1.EventKind_EVENT_KIND_HANDLE_INVALID
	lockAcquired     = chubbyv1.EventKind_EVENT_KIND_LOCK_ACQUIRED
	lockConflict     = chubbyv1.EventKind_EVENT_KIND_LOCK_CONFLICT

	// cursorSlack is how far a quiet subscriber's cursor may lag, well within the history.
	cursorSlack = historyChanges / 10
	// maxNamedChildren is the most differing children that are named one by one.
	maxNamedChildren = 1000
)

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

func eventMask(kinds []chubbyv1.EventKind) (mask uint32, err error) {
	for _, kind := range kinds {
		if kind < contentsModified || kind > lockConflict {
			return 0, api.Errorf(api.ErrInvalid, "event kind %d is unknown", kind)
		}
		mask |= 1 << kind
	}
	return mask, nil
}

// emit appends an event, if the handle wants it.
func (h *handle) emit(events []*chubbyv1.Event, kind chubbyv1.EventKind, child string) []*chubbyv1.Event {
	if kind != handleInvalid && h.GetEvents()&(1<<kind) == 0 {
		return events
	}
	return append(events, &chubbyv1.Event{Kind: kind, Tag: h.GetTag(), Child: child})
}

// eventsFor appends what a change to the handle's path, or to a child of that, means to it.
func (h *handle) eventsFor(events []*chubbyv1.Event, change *chubbyv1.Change) []*chubbyv1.Event {
	switch {
	case change.GetStat().GetVersion() <= h.GetOpenedAt():
		return events
	case change.GetPath() != h.GetPath():
		kind := childModified
		if change.GetCreated() {
			kind = childAdded
		} else if change.GetDeleted() {
			kind = childRemoved
		}
		return h.emit(events, kind, nameOf(change.GetPath()))
	case change.GetStat().GetInstance() != h.GetInstance():
		return events
	case change.GetDeleted():
		return h.emit(events, handleInvalid, "")
	}
	if change.GetWritten() {
		events = h.emit(events, contentsModified, "")
	}
	if change.GetAcquired() {
		events = h.emit(events, lockAcquired, "")
	}
	return events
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
			events := h.eventsFor(bySession[s], change)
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
	published := m.history.published
	switch {
	case s.lease.Full():
		return
	case s.live:
		if len(s.handles) > 0 && published > s.told+cursorSlack {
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
	if changes, kept := m.history.after(since); kept {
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
	byPath := map[string][]*handle{}
	deleted := map[uint64]bool{} // by instance
	for _, change := range changes {
		if change.GetDeleted() {
			deleted[change.GetStat().GetInstance()] = true
		}
	}
	for _, h := range handles {
		// One whose node went earlier has been told, and the path's later changes are not its own.
		if h.listed != 0 || deleted[h.GetInstance()] {
			byPath[h.GetPath()] = append(byPath[h.GetPath()], h)
		}
	}
	for _, change := range changes {
		var events []*chubbyv1.Event
		path := change.GetPath()
		for _, h := range slices.Concat(byPath[path], byPath[parentOf(path)]) {
			events = h.eventsFor(events, change)
		}
		if change.GetDeleted() {
			byPath[path] = slices.DeleteFunc(byPath[path], func(h *handle) bool { return h.GetInstance() == change.GetStat().GetInstance() })
		}
		if len(events) > 0 && !s.tell(events, change.GetStat().GetVersion()) {
			return
		}
	}
}

// differences appends events that cover whatever has happened to the handle's node after a version.
func (h *handle) differences(events []*chubbyv1.Event, since uint64) []*chubbyv1.Event {
	n := h.node
	if h.isTwin() { // Its directory's stand-in may have come and gone.
		return h.emit(h.emit(h.emit(events, childAdded, ""), childRemoved, ""), childModified, "")
	}
	if n == nil {
		return h.emit(events, handleInvalid, "")
	}
	if stat := n.stat(); stat.GetVersion() > since {
		if !stat.GetDirectory() {
			events = h.emit(events, contentsModified, "")
		}
		if stat.GetLockGeneration() > 0 {
			events = h.emit(events, lockAcquired, "")
		}
	}
	if n.removedAt > since {
		events = h.emit(events, childRemoved, "")
	}
	named := 0
	n.eachChild("", func(child *node) bool {
		switch stat := child.stat(); {
		case stat.GetVersion() <= since:
			return true
		case named == maxNamedChildren:
			events = h.emit(h.emit(events, childAdded, ""), childModified, "")
			return false
		case stat.GetInstance() > since:
			if events = h.emit(events, childAdded, nameOf(child.path)); stat.GetVersion() > stat.GetInstance() {
				events = h.emit(events, childModified, nameOf(child.path))
			}
		default:
			events = h.emit(events, childModified, nameOf(child.path))
		}
		named++
		return true
	})
	return events
}

// tellConflict tells holders of a request in the given mode that they stand in the way of.
func (m *Master) tellConflict(holders []*handle, mode chubbyv1.LockMode) {
	for _, h := range holders {
		events := h.emit(nil, lockConflict, "")
		if s := h.session; len(events) > 0 && s != nil && conflict(mode, h.GetHold().GetMode()) {
			m.afterCommit(func() {
				switch {
				case !s.live || s.ended:
				case s.lease.Full():
					s.told, s.live, s.behind = max(s.told, m.history.published), false, true
				default:
					s.lease.Notify(events, 0)
				}
			})
		}
	}
}

// tellIfWanted tells a holder if others are waiting already.
func (m *Master) tellIfWanted(h *handle) {
	if h.GetHold() == nil || h.GetEvents()&(1<<lockConflict) == 0 {
		return
	}
	for _, waiter := range m.locks[h.GetPath()].waiters {
		if mode := waiter.GetWait().GetMode(); conflict(mode, h.GetHold().GetMode()) {
			m.tellConflict([]*handle{h}, mode)
			return
		}
	}
}
