package proxy

import (
	"context"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/identity"
	"github.com/chubby/chubby/internal/question"
	"github.com/chubby/chubby/internal/revision"
	"github.com/chubby/chubby/internal/subscription"
)

// lookWidth of a subscriber's handles are looked at together, so that their misses travel together.
const lookWidth = 16

// sight is what a caller sees of a handle's node: why the handle has ended, or else the node's metadata.
type sight struct {
	ending chubbyv1.EventKind
	stat   *chubbyv1.Stat
	// readers is the node's read ACL, if that is known, and acls are some that the caller is in.
	readers string
	acls    []string
}

// differences appends events that cover whatever has happened after a version, when the history is too short to tell.
func (s sight) differences(events []*chubbyv1.Event, h subscription.Handle, since uint64) []*chubbyv1.Event {
	if events = h.OwnDifferences(events, s.stat, since); h.Twin || s.stat.GetDirectory() {
		events = h.ListAgain(events)
	}
	return events
}

func denies(err error) bool {
	return api.KindOf(err) == api.ErrPermission || api.KindOf(err) == api.ErrUnauthenticated
}

// look returns once the history has every change that the sights may reflect. known means that
// the cell still accepts the caller. It runs outside do, and so reads only what never changes in a handle.
func (t *term) look(ctx context.Context, from identity.Caller, watches []*watch, uncharged bool) (sights []sight, known bool, err error) {
	who, err := t.part.authenticate(ctx, t, from)
	if denies(err) {
		return slices.Repeat([]sight{{ending: subscription.AccessRevoked}}, len(watches)), false, nil
	} else if err != nil || len(watches) == 0 {
		return nil, true, err
	}
	sights = make([]sight, len(watches))
	var group errgroup.Group
	group.SetLimit(lookWidth)
	for i, w := range watches {
		group.Go(func() (err error) {
			sights[i], err = t.lookAt(ctx, who, w, uncharged)
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return nil, true, err
	}
	return sights, true, t.sync(ctx)
}

func (t *term) lookAt(ctx context.Context, who *caller, w *watch, uncharged bool) (sight, error) {
	q := query{kind: statOf, shown: who.shown, rest: w.Path[len(api.Root):], uncharged: uncharged}
	if w.Twin {
		q.kind, q.limit = listingOf, 1
	}
	answer, _, err := t.part.ask(ctx, t, nil, q)
	if err != nil {
		return sight{}, err
	}
	switch refusal, stat := question.Err(answer), answer.GetStat(); {
	case refusal == nil && w.Instance == max(stat.GetInstance(), answer.GetPage().GetInstance()):
		return sight{stat: stat, readers: stat.GetAcl().GetRead()}, nil
	case refusal == nil || refusal.Kind == api.ErrNotFound || refusal.Kind == api.ErrWrongType:
		return sight{ending: subscription.HandleInvalid, acls: answer.GetAcls()}, nil
	case denies(refusal):
		return sight{ending: subscription.AccessRevoked}, nil
	case refusal.Kind == api.ErrOverLimit: // The caller's rate. What has been seen so far is cached for its next try.
		return sight{}, &api.Error{Kind: api.ErrOverloaded, Message: refusal.Message, RetryAfter: refusal.RetryAfter}
	default:
		return sight{}, refusal
	}
}

// syncs has those who come during one round trip to the master share the next. It belongs to the part's mutex.
type syncs struct {
	next    *syncRound
	running bool
}

type syncRound struct {
	done chan struct{}
	err  error
}

// sync waits until the history has all that was done before now.
func (t *term) sync(ctx context.Context) error {
	var round *syncRound
	t.part.do(func() {
		if t.syncs.next == nil {
			t.syncs.next = &syncRound{done: make(chan struct{})}
		}
		if round = t.syncs.next; !t.syncs.running {
			t.syncs.running = true
			t.part.workers.Go(t.runSyncs)
		}
	})
	if err := (&outcome{wait: round.done}).await(ctx, t); err != nil {
		return err
	}
	return round.err
}

func (t *term) runSyncs() {
	for {
		var round *syncRound
		if t.part.do(func() { round, t.syncs = t.syncs.next, syncs{running: t.syncs.next != nil} }); round == nil {
			return
		}
		round.err = t.reachLatest()
		close(round.done)
	}
}

// reachLatest learns the master's revision from a commit of nothing.
func (t *term) reachLatest() error {
	ctx, cancel := context.WithTimeout(t.ctx, followSilence)
	defer cancel()
	latest, err := t.master.Commit(ctx, &chubbyv1.CommitRequest{})
	cell, version, _ := revision.Parse(latest.GetRevision())
	for c := &t.part.changes; err == nil; {
		var behind outcome
		t.part.do(func() {
			if c.cell != cell || c.Published < version {
				behind.wait = c.grown
			}
		})
		if behind.wait == nil {
			return nil
		}
		err = behind.await(ctx, t)
	}
	return &api.Error{Kind: api.ErrOverloaded, Message: "the proxy is behind the cell's changes", RetryAfter: termRetry}
}
