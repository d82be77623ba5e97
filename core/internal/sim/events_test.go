package sim

import (
	"path"
	"slices"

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
)

var everyEvent = []chubbyv1.EventKind{contentsModified, childAdded, childRemoved, childModified, handleInvalid, lockAcquired, lockConflict}

type event struct {
	kind  chubbyv1.EventKind
	child string
}

// owe notes the events that a durable change means for the handle.
func (h *storedHandle) owe(change *chubbyv1.Change) {
	add := func(kind chubbyv1.EventKind, child string) {
		if h.owner.subscribed || kind == handleInvalid {
			h.owner.owed = append(h.owner.owed, event{kind, child})
		}
	}
	switch name := change.GetPath(); {
	case h.invalid:
	case name == h.GetPath() && change.GetDeleted():
		h.invalid = true
		add(handleInvalid, "")
	case name == h.GetPath():
		if change.GetWritten() {
			add(contentsModified, "")
		}
		if change.GetAcquired() {
			add(lockAcquired, "")
		}
	case path.Dir(name) != h.GetPath():
	case change.GetCreated():
		add(childAdded, path.Base(name))
	case change.GetDeleted():
		add(childRemoved, path.Base(name))
	default:
		add(childModified, path.Base(name))
	}
}

// hear checks an event. While masters keep their history it must be the very
// next that is owed. Otherwise it settles all that it makes its reader look at.
func (h *handle) hear(wire *chubbyv1.Event) {
	c, w := h.session.client, h.session.client.w
	got := event{wire.GetKind(), wire.GetChild()}
	switch {
	case h.closed:
		return
	case h.stored == nil:
		w.failf("%s heard %v of a handle that is not durable", c.name, got)
	case got.kind == lockConflict:
		w.count("lock conflicts heard")
		return
	case got.kind == handleInvalid && !h.stored.invalid:
		w.failf("%s heard that handle %s is invalid, and it is not", c.name, h.stored.id)
	case len(h.owed) > 0 && h.owed[0] == got && !w.weather.forgetful:
		h.owed = h.owed[1:]
	case w.weather.forgetful:
		h.owed = slices.DeleteFunc(h.owed, got.covers)
		if got == (event{kind: childRemoved}) {
			w.count("events for what differs")
		}
	default:
		w.failf("%s heard %v on handle %s of %s, and is owed %v", c.name, got, h.stored.id, h.path, h.owed)
	}
	w.count("events heard")
	if got.kind == handleInvalid && w.chance(0.5) {
		// Some applications keep a dead handle for long.
		c.after(w.between(0, second), func() {
			if h.id != "" {
				h.close()
			}
		})
	}
}

func (e event) covers(owed event) bool {
	switch e.kind {
	case handleInvalid:
		return true
	case childAdded, childRemoved, childModified:
		return owed.child != "" && (e.child == "" || e.child == owed.child)
	default:
		return e.kind == owed.kind
	}
}
