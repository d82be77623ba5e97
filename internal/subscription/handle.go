// Package subscription holds the rules of a handle's events, for a master and
// for a proxy. It does no I/O and no locking.
package subscription

import (
	"slices"
	"strings"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
)

// The kinds of event that the rules make.
const (
	ContentsModified = chubbyv1.EventKind_EVENT_KIND_CONTENTS_MODIFIED
	ChildAdded       = chubbyv1.EventKind_EVENT_KIND_CHILD_ADDED
	ChildRemoved     = chubbyv1.EventKind_EVENT_KIND_CHILD_REMOVED
	ChildModified    = chubbyv1.EventKind_EVENT_KIND_CHILD_MODIFIED
	HandleInvalid    = chubbyv1.EventKind_EVENT_KIND_HANDLE_INVALID
	LockAcquired     = chubbyv1.EventKind_EVENT_KIND_LOCK_ACQUIRED
	LockConflict     = chubbyv1.EventKind_EVENT_KIND_LOCK_CONFLICT
	AccessRevoked    = chubbyv1.EventKind_EVENT_KIND_ACCESS_REVOKED
)

// MaxLight is the most light handles that are reopened in one call, or that a light session has.
const MaxLight = 256

// Handle is what decides a handle's events.
type Handle struct {
	Path          string
	Instance, Tag uint64
	// Kinds has bit n for chubbyv1.EventKind n.
	Kinds uint32
	// Its changes are those after the version After and, unless that is 0, up to Until.
	After, Until uint64
	// Veiled has the versions whose events name no child, since the caller may then have had no right.
	Veiled Span
	// Twin means that it is on the children of another partition's directory, whose number Instance is.
	Twin bool
}

// Span is the versions after one, and up to another.
type Span struct{ After, To uint64 }

// Cover widens the span to include another.
func (s *Span) Cover(other Span) {
	switch {
	case other.To <= other.After:
	case s.To <= s.After:
		*s = other
	default:
		*s = Span{min(s.After, other.After), max(s.To, other.To)}
	}
}

// Mask returns kinds in the form of Handle.Kinds.
func Mask(kinds []chubbyv1.EventKind) (mask uint32, err error) {
	for _, kind := range kinds {
		if kind < ContentsModified || kind > LockConflict {
			return 0, api.Errorf(api.ErrInvalid, "event kind %d is unknown", kind)
		}
		mask |= 1 << kind
	}
	return mask, nil
}

// Reopened returns the subscription of a light handle, whose path under /ls/local is given.
func Reopened(light *chubbyv1.LightHandle, path string) (h Handle, err error) {
	h = Handle{Path: path, Instance: light.GetInstance(), Tag: light.GetTag(), After: light.GetAfter(), Twin: light.GetChildren()}
	if !h.Twin { // An earlier instance's children are none of its business.
		h.After = max(h.After, h.Instance)
	}
	h.Kinds, err = Mask(light.GetEvents())
	return h, err
}

// CheckCount refuses too many light handles.
func CheckCount(n int) error {
	if n > MaxLight {
		return api.Errorf(api.ErrOverLimit, "at most %d handles are reopened at once, or in one light session", MaxLight)
	}
	return nil
}

// Emit appends an event, if the handle wants it. Every handle wants to know of its end.
func (h Handle) Emit(events []*chubbyv1.Event, kind chubbyv1.EventKind, child string) []*chubbyv1.Event {
	if kind != HandleInvalid && kind != AccessRevoked && h.Kinds&(1<<kind) == 0 {
		return events
	}
	return append(events, &chubbyv1.Event{Kind: kind, Tag: h.Tag, Child: child})
}

// Parent returns the path of a changed node's directory, whose handles the change concerns too.
func Parent(change *chubbyv1.Change) string {
	return change.GetPath()[:max(0, strings.LastIndexByte(change.GetPath(), '/'))]
}

// Events appends what a change to the handle's path, or to a child of that, means to it.
func (h Handle) Events(events []*chubbyv1.Event, change *chubbyv1.Change) []*chubbyv1.Event {
	switch version := change.GetStat().GetVersion(); {
	case version <= h.After || h.Until != 0 && version > h.Until:
		return events
	case change.GetPath() != h.Path:
		kind := ChildModified
		if change.GetCreated() {
			kind = ChildAdded
		} else if change.GetDeleted() {
			kind = ChildRemoved
		}
		if version > h.Veiled.After && version <= h.Veiled.To {
			return h.Emit(events, kind, "")
		}
		return h.Emit(events, kind, change.GetPath()[len(h.Path)+1:])
	case change.GetStat().GetInstance() != h.Instance:
		return events
	case change.GetDeleted():
		return h.Emit(events, HandleInvalid, "")
	}
	if change.GetWritten() {
		events = h.Emit(events, ContentsModified, "")
	}
	if change.GetAcquired() {
		events = h.Emit(events, LockAcquired, "")
	}
	return events
}

// EndedBy reports whether a change deletes the handle's node.
func (h Handle) EndedBy(change *chubbyv1.Change) bool {
	return change.GetDeleted() && change.GetStat().GetInstance() == h.Instance && change.GetPath() == h.Path
}

// Replay has tell called with each change's events, until that returns false. It reports whether it got to the end.
func Replay(handles []Handle, changes []*chubbyv1.Change, tell func(events []*chubbyv1.Event, version uint64) bool) bool {
	byPath := map[string][]Handle{}
	for _, h := range handles {
		byPath[h.Path] = append(byPath[h.Path], h)
	}
	for _, change := range changes {
		var events []*chubbyv1.Event
		own := byPath[change.GetPath()]
		for _, group := range [2][]Handle{own, byPath[Parent(change)]} {
			for _, h := range group {
				events = h.Events(events, change)
			}
		}
		if change.GetDeleted() && len(own) > 0 {
			byPath[change.GetPath()] = slices.DeleteFunc(own, func(h Handle) bool { return h.EndedBy(change) })
		}
		if len(events) > 0 && !tell(events, change.GetStat().GetVersion()) {
			return false
		}
	}
	return true
}

// OwnDifferences appends events that cover whatever has happened after a version to the handle's node, children aside.
func (h Handle) OwnDifferences(events []*chubbyv1.Event, stat *chubbyv1.Stat, since uint64) []*chubbyv1.Event {
	if stat.GetVersion() <= since {
		return events
	}
	if !stat.GetDirectory() {
		events = h.Emit(events, ContentsModified, "")
	}
	if stat.GetLockGeneration() > 0 {
		events = h.Emit(events, LockAcquired, "")
	}
	return events
}

// ListAgain appends events that cover whatever has happened to the children.
func (h Handle) ListAgain(events []*chubbyv1.Event) []*chubbyv1.Event {
	return h.Emit(h.Emit(h.Emit(events, ChildAdded, ""), ChildRemoved, ""), ChildModified, "")
}

// Deletion returns the change, if there is one, that deletes the handle's node.
func (h Handle) Deletion(changes []*chubbyv1.Change) *chubbyv1.Change {
	if i := slices.IndexFunc(changes, h.EndedBy); i >= 0 && !h.Twin {
		return changes[i]
	}
	return nil
}

// ChangesACL reports whether a change may alter who is in an ACL.
func ChangesACL(change *chubbyv1.Change) bool {
	return (change.GetWritten() || change.GetDeleted()) && Parent(change) == api.ACLDir
}

// Alters reports whether a change may alter who can read the handle's node, whose read ACL is given unless it is unknown.
func (h Handle) Alters(change *chubbyv1.Change, readers string) bool {
	return change.GetReadersChanged() && change.GetPath() == h.Path ||
		ChangesACL(change) && (readers == "" || change.GetPath() == api.ACLDir+"/"+readers)
}

// Veil is for a handle that comes with its caller's word for After, and all changes since. The caller
// is in the given read ACL now. Veil returns the version before which it may not have had the right.
func (h Handle) Veil(changes []*chubbyv1.Change, readers string) uint64 {
	for _, change := range slices.Backward(changes) {
		if h.Twin || h.Alters(change, readers) { // A twin's directory has its ACL names changed in another partition.
			return change.GetStat().GetVersion()
		}
	}
	return 0
}
