package proxy

import (
	"cmp"
	"slices"

	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/identity"
	"github.com/chubby/chubby/internal/subscription"
)

// The proxy has no copy of the rules. When a subscriber's right may have ended, its
// events wait until it has been shown to be able to read the node, as a rule from the cache.
// That proves the right only since its last change, so what came between two is veiled.

// maxCheckers subscribers are checked at a time.
const maxCheckers = 256

type checks struct {
	queue []*subscriber
	// Of the checkers, those that are not busy are about to look at the queue.
	checkers, busy int
}

type suspicion struct {
	// doubted means that a doubt has come since the last check began.
	doubted, queued bool
	// asking counts the looks at its handles that are under way.
	asking int
}

// doubt has a subscriber's caller checked before it is told more.
func (c *changes) doubt(sub *subscriber) {
	c.pause(sub)
	if sub.doubted = true; !sub.queued {
		sub.queued, c.queue = true, append(c.queue, sub)
	}
}

// doubtWatch has its right to a handle's node checked too.
func (c *changes) doubtWatch(w *watch) {
	c.doubt(w.of)
	w.unsure = cmp.Or(w.unsure, c.Published)
	w.Veiled.Cover(subscription.Span{After: w.unsure, To: c.Published})
}

// doubtReaders is doubtWatch for a node that may have got another read ACL.
func (c *changes) doubtReaders(w *watch) {
	w.readers = ""
	c.doubtWatch(w)
}

func (c *changes) doubtAll(affected func(*watch) bool, doubt func(*watch)) {
	for sub := range c.subscribers {
		for _, w := range sub.watches {
			if (w.ending == 0 || w.unsure != 0) && affected(w) {
				doubt(w)
			}
		}
	}
}

// doubtPath acts on a chubbyv1.Doubt, and passes it on. Without a path it may stand for others that were missed.
func (c *changes) doubtPath(path string) {
	c.Doubt(path)
	for w := range c.byPath[path] {
		c.doubtReaders(w)
	}
	if path != "" {
		return
	}
	c.doubtAll(func(w *watch) bool { return w.Twin }, func(w *watch) {
		w.blind = true
		c.doubtReaders(w)
	})
	for sub := range c.subscribers {
		c.doubt(sub)
	}
}

func (p *part) startChecks() {
	for c := &p.changes; c.checkers < min(c.busy+len(c.queue), maxCheckers); c.checkers++ {
		p.workers.Go(func() {
			for p.checkNext() {
			}
		})
	}
}

// check is one look at a subscriber's rights.
type check struct {
	sub  *subscriber
	from identity.Caller
	// watches are those in doubt, or all if the subscriber is behind the history, which was then at the version began.
	watches []*watch
	behind  bool
	began   uint64
}

func (c *changes) behind(sub *subscriber) bool {
	_, since := sub.unheard(c.Published)
	_, kept := c.After(since)
	return !kept
}

// nextCheck returns nil if there is none. A subscriber that it skips is queued again at its next renewal.
func (c *changes) nextCheck(possible bool) *check {
	for len(c.queue) > 0 {
		sub := c.queue[0]
		c.queue[0], c.queue, sub.queued = nil, c.queue[1:], false
		if possible && sub.doubted && sub.asking == 0 && len(sub.watches) > 0 {
			next := &check{sub: sub, from: sub.from, behind: c.behind(sub), began: c.Published}
			next.watches = slices.DeleteFunc(slices.Clone(sub.watches), func(w *watch) bool { return w.over() || w.unsure == 0 && !next.behind })
			sub.doubted, sub.asking = false, 1
			return next
		}
	}
	return nil
}

// checkNext reports false when this checker has ended.
func (p *part) checkNext() bool {
	c, t := &p.changes, p.term.Load()
	var next *check
	p.do(func() {
		if next = c.nextCheck(t != nil); next == nil {
			c.checkers--
		} else {
			c.busy++
		}
	})
	if next == nil {
		return false
	}
	sights, known, err := t.look(t.ctx, next.from, next.watches, true)
	p.do(func() {
		sub := next.sub
		if c.busy, sub.asking = c.busy-1, sub.asking-1; err != nil || sub.subscriber != sub {
			sub.doubted = true
			return
		}
		c.conclude(next, sights, known)
		p.catchUp(sub)
	})
	return true
}

func (c *changes) conclude(done *check, sights []sight, known bool) {
	sub := done.sub
	cut := func(w *watch, ending chubbyv1.EventKind, version uint64) {
		c.end(w, ending, max(1, min(version, cmp.Or(w.Until, version))))
		sub.owesEndings = true
	}
	for _, w := range sub.watches {
		if !known && !w.over() {
			cut(w, subscription.AccessRevoked, sub.told)
		}
	}
	for i, w := range done.watches {
		switch ending := sights[i].ending; {
		case ending == 0 || !known:
		case done.behind:
			cut(w, ending, sub.told)
		case ending == subscription.HandleInvalid && w.ending != 0: // Its right to a node that is gone cannot be shown.
			w.Veiled.Cover(subscription.Span{After: w.unsure, To: w.Until})
		default:
			cut(w, ending, w.unsure)
		}
	}
	if sub.doubted = sub.doubted || done.behind && (sub.asking > 0 || sub.lease.Full()); sub.doubted {
		return // The look may have come before the latest change of rights.
	}
	var differences []*chubbyv1.Event
	for i, w := range done.watches {
		if w.blind {
			w.Veiled.Cover(subscription.Span{After: w.unsure, To: c.Published})
		}
		if w.unsure, w.blind, w.readers = 0, false, sights[i].readers; done.behind && !w.over() {
			differences = sights[i].differences(differences, w.Handle, max(w.After, sub.told))
		}
	}
	if done.behind {
		sub.tell(differences, done.began)
		sub.told = done.began
	}
}
