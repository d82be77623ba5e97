package proxy

import (
	"math"
	"slices"

	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/identity"
	"github.com/chubby/chubby/internal/subscription"
)

// subscriber is a light session's handles, and where it stands in the history.
type subscriber struct {
	*session
	from    identity.Caller
	watches []*watch
	// live means that events are queued as they happen. Otherwise they have been, up to the version told.
	live bool
	told uint64
	// cursor is the last that has been queued.
	cursor uint64
	// owesEndings means that its client may not have heard why some handle has ended.
	owesEndings bool
	suspicion
}

// watch is one handle of a subscriber's.
type watch struct {
	subscription.Handle
	of *subscriber
	// floor is After as it came. opened means that its caller has been shown to have the right.
	floor  uint64
	opened bool
	// ending is the event that has ended it, if one has. If that is in the history, deletedAt is its version.
	ending    chubbyv1.EventKind
	deletedAt uint64
}

func (sub *subscriber) find(tag uint64) *watch {
	if i := slices.IndexFunc(sub.watches, func(w *watch) bool { return w.Tag == tag }); i >= 0 {
		return sub.watches[i]
	}
	return nil
}

func (c *changes) add(sub *subscriber, h subscription.Handle) *watch {
	w := &watch{Handle: h, of: sub, floor: h.After}
	sub.watches = append(sub.watches, w)
	if c.byPath[h.Path] == nil {
		c.byPath[h.Path] = map[*watch]struct{}{}
	}
	c.byPath[h.Path][w] = struct{}{}
	return w
}

func (c *changes) unlist(w *watch) {
	if delete(c.byPath[w.Path], w); len(c.byPath[w.Path]) == 0 {
		delete(c.byPath, w.Path)
	}
}

func (c *changes) remove(w *watch) {
	c.unlist(w)
	w.of.watches = slices.DeleteFunc(w.of.watches, func(other *watch) bool { return other == w })
}

func (p *part) unsubscribe(s *session) {
	if sub := s.subscriber; sub != nil {
		for _, w := range sub.watches {
			p.changes.unlist(w)
		}
		delete(p.changes.subscribers, sub)
		s.subscriber, sub.watches = nil, nil
	}
}

// pause holds back the events that are not yet in the history, until catchUp.
func (c *changes) pause(sub *subscriber) {
	if sub.live {
		sub.live, sub.told = false, c.Published
	}
}

// rewind is for a session whose notices have been dropped.
func (sub *subscriber) rewind(cursor uint64) {
	sub.live, sub.told, sub.cursor, sub.owesEndings = false, cursor, cursor, true
}

// tellSubscribers comes before the change is added to the history.
func (p *part) tellSubscribers(change *chubbyv1.Change) {
	c := &p.changes
	if subscription.ChangesACL(change) {
		p.doubtAll(true)
	}
	version, told := change.GetStat().GetVersion(), map[*subscriber][]*chubbyv1.Event{}
	for _, path := range [2]string{change.GetPath(), subscription.Parent(change)} {
		for w := range c.byPath[path] {
			if change.GetReadersChanged() && path == change.GetPath() {
				c.doubt(w.of, true)
			}
			if w.of.live {
				told[w.of] = w.Events(told[w.of], change)
			}
			if w.EndedBy(change) {
				c.unlist(w)
				w.ending, w.deletedAt = subscription.HandleInvalid, version
			}
		}
	}
	for sub, events := range told {
		if len(events) > 0 {
			sub.tell(events, version)
		}
	}
}

// tell queues the events of one version, unless the session is too far behind.
func (sub *subscriber) tell(events []*chubbyv1.Event, version uint64) bool {
	if sub.lease.Full() {
		sub.live, sub.told = false, version-1
		return false
	}
	sub.lease.Notify(events, version)
	sub.cursor = version
	return true
}

// hearFrom is called at each renewal, which may have made room for more events.
func (p *part) hearFrom(sub *subscriber) {
	if c := &p.changes; sub.live && c.Published > sub.cursor+subscription.CursorSlack && !sub.lease.Full() {
		sub.tell(nil, c.Published)
	}
	p.catchUp(sub)
	p.startChecks()
}

// catchUp queues what a paused subscriber has missed, as far as its rights are known.
func (p *part) catchUp(sub *subscriber) {
	c := &p.changes
	if sub.live || sub.session.subscriber != sub || sub.asking > 0 || sub.lease.Full() {
		return
	}
	if sub.doubted {
		c.enqueue(sub)
		return
	}
	sub.live = p.replay(sub, math.MaxUint64)
}

// replay reports whether the subscriber has been told all up to a version. If the history is too short, a check will see to it.
func (p *part) replay(sub *subscriber, upTo uint64) bool {
	c := &p.changes
	handles, since := sub.unheard(c.Published)
	changes, kept := c.After(since)
	if !kept {
		c.doubt(sub, true)
		return false
	}
	upTo = min(upTo, c.Published)
	if !subscription.Replay(handles, changes[:max(since, upTo)-since], sub.tell) {
		return false
	}
	if sub.told = max(sub.told, upTo); sub.owesEndings {
		var endings []*chubbyv1.Event
		for _, w := range sub.watches {
			if w.ending != 0 && w.deletedAt <= sub.told {
				endings = w.Emit(endings, w.ending, "")
			}
		}
		if sub.owesEndings = false; len(endings) > 0 {
			sub.lease.Notify(endings, 0)
		}
	}
	return true
}

// unheard returns the handles that may have more events, and the version, no later than the given one, after which.
func (sub *subscriber) unheard(latest uint64) (handles []subscription.Handle, since uint64) {
	since = latest
	for _, w := range sub.watches {
		if w.ending == 0 || w.deletedAt > sub.told {
			h := w.Handle
			h.After = max(h.After, sub.told)
			handles, since = append(handles, h), min(since, h.After)
		}
	}
	return handles, since
}
