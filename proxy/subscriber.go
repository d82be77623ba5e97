package proxy

import (
	"slices"

	"github.com/chubby/chubby/api"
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
	// cursor is the last that has been queued, which is where its client resumes from.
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
	// ending is the event that ends it at the version Until, if there is one.
	ending chubbyv1.EventKind
	// readers is the name of its node's read ACL, if that is known.
	readers string
	// unsure, unless it is 0, is the version after which its caller is not known to have had the right.
	unsure uint64
	// blind means that its right may since have changed any number of times, unseen.
	blind bool
}

// end has the handle's events stop after a version.
func (c *changes) end(w *watch, ending chubbyv1.EventKind, version uint64) {
	c.unlist(w)
	w.ending, w.Until = ending, version
}

// over reports whether the handle has had all of its events.
func (w *watch) over() bool { return w.ending != 0 && w.Until <= w.of.told }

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
func (c *changes) tellSubscribers(change *chubbyv1.Change) {
	if subscription.ChangesACL(change) {
		proxies := change.GetPath() == api.ACLDir+"/"+api.Proxies
		c.doubtAll(func(w *watch) bool { return w.Alters(change, w.readers) || proxies && w.of.from.Acting }, c.doubtWatch)
	}
	version, told := change.GetStat().GetVersion(), map[*subscriber][]*chubbyv1.Event{}
	for _, path := range [2]string{change.GetPath(), subscription.Parent(change)} {
		for w := range c.byPath[path] {
			if change.GetReadersChanged() && path == change.GetPath() {
				c.doubtReaders(w)
			}
			if w.of.live {
				told[w.of] = w.Events(told[w.of], change)
			}
			if w.EndedBy(change) {
				c.end(w, subscription.HandleInvalid, version)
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
func (p *part) hearFrom(sub *subscriber, extends bool) {
	if c := &p.changes; extends && sub.live && c.Published > sub.cursor && !sub.lease.Full() {
		sub.tell(nil, c.Published)
	}
	p.catchUp(sub)
	p.startChecks()
}

// catchUp queues what a paused subscriber has missed, once its rights are known.
func (p *part) catchUp(sub *subscriber) {
	c := &p.changes
	if sub.live || sub.subscriber != sub || sub.asking > 0 || sub.lease.Full() {
		return
	}
	handles, since := sub.unheard(c.Published)
	changes, kept := c.After(since)
	if sub.doubted || !kept { // A check tells it what differs.
		c.doubt(sub)
		return
	}
	if !subscription.Replay(handles, changes, sub.tell) {
		return
	}
	if sub.live, sub.told = true, c.Published; sub.owesEndings {
		var endings []*chubbyv1.Event
		for _, w := range sub.watches {
			if w.ending != 0 {
				endings = w.Emit(endings, w.ending, "")
			}
		}
		if sub.owesEndings = false; len(endings) > 0 {
			sub.lease.Notify(endings, 0)
		}
	}
}

// unheard returns the handles that may have more events, and the version, no later than the given one, after which.
func (sub *subscriber) unheard(latest uint64) (handles []subscription.Handle, since uint64) {
	since = latest
	for _, w := range sub.watches {
		if !w.over() {
			h := w.Handle
			h.After = max(h.After, sub.told)
			handles, since = append(handles, h), min(since, h.After)
		}
	}
	return handles, since
}
