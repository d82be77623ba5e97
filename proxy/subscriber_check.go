package proxy

import (
	"context"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/identity"
	"github.com/chubby/chubby/internal/question"
	"github.com/chubby/chubby/internal/subscription"
)

// The proxy has no copy of the rules. When a subscriber's right may have ended, its
// events wait until it has been shown to be able to read each node, as a rule from the cache.

const (
	// maxCheckers subscribers are checked at a time, and lookWidth handles of each, so that their misses travel together.
	maxCheckers = 256
	lookWidth   = 16
)

type checks struct {
	queue    []*subscriber
	checkers int
}

type suspicion struct {
	doubted, queued bool
	// strict means that an ACL may have changed, so no more is told of a node that is gone and cannot be checked.
	strict bool
	// asking counts the looks at its handles that are under way.
	asking int
}

func (p *part) doubtAll(strict bool) {
	for sub := range p.changes.subscribers {
		p.changes.doubt(sub, strict)
	}
}

func (c *changes) doubt(sub *subscriber, strict bool) {
	c.pause(sub)
	sub.doubted, sub.strict = true, sub.strict || strict
	c.enqueue(sub)
}

func (c *changes) enqueue(sub *subscriber) {
	if !sub.queued {
		sub.queued, c.queue = true, append(c.queue, sub)
	}
}

func (p *part) startChecks() {
	for c := &p.changes; c.checkers < min(len(c.queue), maxCheckers); c.checkers++ {
		p.workers.Go(func() {
			for p.checkNext() {
			}
		})
	}
}

// checkNext reports false when this checker has ended. A check that fails is made again at the session's next renewal.
func (p *part) checkNext() bool {
	c, t := &p.changes, p.term.Load()
	var sub *subscriber
	var watches []*watch
	var from identity.Caller
	var upTo uint64
	var strict bool
	p.do(func() {
		for sub == nil && len(c.queue) > 0 {
			next := c.queue[0]
			c.queue[0], c.queue, next.queued = nil, c.queue[1:], false
			if t != nil && next.doubted && next.asking == 0 && len(next.watches) > 0 {
				sub = next
			}
		}
		if sub == nil {
			c.checkers--
			return
		}
		watches, from, upTo, strict = slices.Clone(sub.watches), sub.from, c.Published, sub.strict
		sub.suspicion = suspicion{asking: 1}
	})
	if sub == nil {
		return false
	}
	sights, err := p.look(t.ctx, t, from, watches)
	p.do(func() {
		if sub.asking--; err != nil {
			sub.doubted, sub.strict = true, sub.strict || strict
			return
		}
		p.conclude(sub, watches, sights, upTo, strict)
		p.catchUp(sub)
	})
	return true
}

// conclude acts on a check that began when the history had reached a version.
func (p *part) conclude(sub *subscriber, watches []*watch, sights []sight, upTo uint64, strict bool) {
	c := &p.changes
	if sub.session.subscriber != sub {
		return
	}
	_, since := sub.unheard(c.Published)
	_, kept := c.After(since)
	var differences []*chubbyv1.Event
	for i, w := range watches {
		switch seen := sights[i]; {
		case w.ending != 0 && w.deletedAt <= sub.told:
		case seen.ending == subscription.AccessRevoked, seen.ending != 0 && (strict || !kept || w.Twin):
			c.unlist(w)
			w.ending, w.deletedAt, sub.owesEndings = seen.ending, 0, true
		case !kept:
			differences = seen.differences(differences, w.Handle, max(w.After, sub.told))
		}
	}
	if sub.asking > 0 || !kept && upTo <= sub.told { // A handle that has come meanwhile is yet to be looked at.
		sub.doubted = sub.doubted || !kept
		return
	}
	if !kept && !sub.lease.Full() {
		sub.tell(differences, upTo)
		sub.told = upTo
	}
	if !sub.lease.Full() {
		p.replay(sub, upTo) // Even if it is in doubt again, or a run of changes to ACLs would starve it.
	}
}

// sight is what a caller sees of a handle's node: why the handle has ended, or else the node's metadata.
type sight struct {
	ending chubbyv1.EventKind
	stat   *chubbyv1.Stat
}

// differences appends events that cover whatever has happened after a version, when the history is too short to tell.
func (s sight) differences(events []*chubbyv1.Event, h subscription.Handle, since uint64) []*chubbyv1.Event {
	if events = h.OwnDifferences(events, s.stat, since); h.Twin || s.stat.GetDirectory() {
		events = h.ListAgain(events)
	}
	return events
}

// look runs outside do, and so reads only what never changes in a handle.
func (p *part) look(ctx context.Context, t *term, from identity.Caller, watches []*watch) ([]sight, error) {
	who, err := p.authenticate(ctx, t, from)
	if denies(err) {
		return slices.Repeat([]sight{{ending: subscription.AccessRevoked}}, len(watches)), nil
	} else if err != nil {
		return nil, err
	}
	sights := make([]sight, len(watches))
	var group errgroup.Group
	group.SetLimit(lookWidth)
	for i, w := range watches {
		group.Go(func() (err error) {
			sights[i], err = p.lookAt(ctx, t, who, w)
			return err
		})
	}
	return sights, group.Wait()
}

func denies(err error) bool {
	return api.KindOf(err) == api.ErrPermission || api.KindOf(err) == api.ErrUnauthenticated
}

func (p *part) lookAt(ctx context.Context, t *term, who *caller, w *watch) (sight, error) {
	q := query{kind: statOf, shown: who.shown, rest: w.Path[len(api.Root):]}
	if w.Twin {
		q.kind, q.limit = listingOf, 1
	}
	answer, _, err := p.ask(ctx, t, nil, q)
	if err != nil {
		return sight{}, err
	}
	switch refusal := question.Err(answer); {
	case refusal == nil && w.Instance == max(answer.GetStat().GetInstance(), answer.GetPage().GetInstance()):
		return sight{stat: answer.GetStat()}, nil
	case refusal == nil || refusal.Kind == api.ErrNotFound || refusal.Kind == api.ErrWrongType:
		return sight{ending: subscription.HandleInvalid}, nil
	case denies(refusal):
		return sight{ending: subscription.AccessRevoked}, nil
	default:
		return sight{}, refusal
	}
}
