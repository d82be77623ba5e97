package proxy

import (
	"context"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/identity"
	"github.com/chubby/chubby/internal/revision"
	"github.com/chubby/chubby/internal/silence"
	"github.com/chubby/chubby/internal/stream"
	"github.com/chubby/chubby/internal/subscription"
	"github.com/chubby/chubby/internal/wait"
)

const (
	// changesLinger keeps the stream for subscribers that are about to come.
	changesLinger = time.Minute
	// changesPatience is how long a call waits for it to open.
	changesPatience = 10 * time.Second
	maxChildTaps    = 5000
)

// changes is the partition's history, without contents. It comes on one stream, however
// many subscribers and paths there are, so each session's events are in the cell's order.
type changes struct {
	subscription.History
	cell string
	// current is closed while the stream is open and has caught up.
	current chan struct{}
	// grown is closed and replaced at each message.
	grown chan struct{}

	// users counts the calls that need the stream.
	users int
	// taps wakes the streams of child proxies.
	taps        map[stream.Signal]struct{}
	subscribers map[*subscriber]struct{}
	// byPath has the handles that have not ended.
	byPath map[string]map[*watch]struct{}
	checks
}

func (c *changes) init() {
	c.current, c.grown, c.taps = make(chan struct{}), make(chan struct{}), map[stream.Signal]struct{}{}
	c.subscribers, c.byPath = map[*subscriber]struct{}{}, map[string]map[*watch]struct{}{}
}

func (c *changes) needed() bool { return c.users > 0 || len(c.subscribers) > 0 }

func isClosed(news <-chan struct{}) bool {
	select {
	case <-news:
		return true
	default:
		return false
	}
}

// useChanges waits until the history is current, and has it followed until release.
func (t *term) useChanges(ctx context.Context) (release func(), err error) {
	p, waiting := t.part, outcome{patience: changesPatience}
	p.do(func() {
		p.changes.users++
		waiting.wait = p.changes.current
	})
	t.changesWanted.Raise()
	if err = waiting.await(ctx, t); err == nil && !isClosed(waiting.wait) {
		err = api.Errorf(api.ErrOverLimit, "this proxy gets no changes from the cell, so events need a session that the master knows")
	}
	return func() { p.do(func() { p.changes.users-- }) }, err
}

// followChanges returns when the term ends.
func (t *term) followChanges() {
	p := t.part
	for t.ctx.Err() == nil {
		var needed bool
		if p.do(func() { needed = p.changes.needed() }); !needed {
			select {
			case <-t.changesWanted:
			case <-t.ctx.Done():
			}
			continue
		}
		switch err := t.readChanges(); {
		case err == nil || t.ctx.Err() != nil:
		case api.FromGRPC(err) != nil || status.Code(err) == codes.Unimplemented:
			p.config.Logger.Warn("events wait, since the master does not tell of its changes", "partition", p.index, "reason", status.Convert(err).Message())
			wait.For(t.ctx, complainAfter)
		default:
			t.master.Drop(err)
			<-t.ctx.Done()
		}
	}
}

// readChanges returns nil when nobody has needed the stream for a while.
func (t *term) readChanges() error {
	p, c := t.part, &t.part.changes
	// Two terms' streams must not overlap, or each would seem to have gaps.
	p.reading.Lock()
	defer p.reading.Unlock()
	ctx, cancel := context.WithCancel(t.ctx)
	defer cancel()
	quiet := silence.After(followSilence, cancel)
	defer quiet.Stop()
	request := &chubbyv1.ChangesRequest{}
	p.do(func() { request.After = revision.Format(c.cell, c.Published) })
	defer p.do(func() {
		if isClosed(c.current) {
			c.current = make(chan struct{})
		}
	})
	upstream, err := t.master.Changes(ctx, request)
	if err != nil {
		return err
	}
	for neededAt, first := time.Now(), true; time.Since(neededAt) < changesLinger; first = false {
		response, err := upstream.Recv()
		if err != nil {
			return err
		}
		quiet.Reset(followSilence)
		p.do(func() {
			if p.receiveChanges(response, first); c.needed() {
				neededAt = time.Now()
			}
		})
	}
	return nil
}

func (p *part) receiveChanges(response *chubbyv1.ChangesResponse, first bool) {
	c, doubts := &p.changes, response.GetDoubts()
	cell, version, _ := revision.Parse(response.GetAfter())
	gap := cell != c.cell || version != c.Published
	if gap {
		c.doubtAll(func(*watch) bool { return true }, c.doubtReaders)
		c.cell = cell
		c.Restart(version)
	}
	if first {
		c.doubtPath("")
	}
	for _, change := range response.GetChanges() {
		for ; len(doubts) > 0 && doubts[0].GetAfter() <= c.Published; doubts = doubts[1:] {
			c.doubtPath(doubts[0].GetPath())
		}
		c.tellSubscribers(change)
		c.Add(change)
	}
	for _, doubt := range doubts {
		c.doubtPath(doubt.GetPath())
	}
	if announce(&c.grown); !response.GetMore() && !isClosed(c.current) {
		close(c.current)
	}
	if first || gap || len(response.GetChanges())+len(response.GetDoubts()) > 0 {
		for tap := range c.taps {
			tap.Raise()
		}
	}
	p.startChecks()
}

func (s *service) Changes(r *chubbyv1.ChangesRequest, child chubbyv1.Chubby_ChangesServer) error {
	ctx := child.Context()
	t, from, err := s.proxy.arrive(ctx)
	if err != nil {
		return err
	}
	p, c, woken := t.part, &t.part.changes, stream.NewSignal()
	permit := func() error {
		who, err := p.authenticate(ctx, t, from)
		if err == nil && !who.mayAct {
			return identity.NotAProxy(who.principal)
		}
		return err
	}
	if err := permit(); err != nil {
		return err
	}
	if !understood(r) {
		return api.Errorf(api.ErrInvalid, "ChangesRequest has a field that this proxy does not know")
	}
	release, err := t.useChanges(ctx)
	defer release()
	defer p.do(func() { delete(c.taps, woken) })
	var at subscription.Place
	p.do(func() {
		at = c.Start(r.GetAfter())
		if c.taps[woken] = struct{}{}; len(c.taps) > maxChildTaps {
			err = api.Errorf(api.ErrOverLimit, "a proxy tells at most %d others of the cell's changes", maxChildTaps)
		}
	})
	if err != nil {
		return err
	}
	return stream.SendChanges(child, woken, t.ctx.Done(), func() (response *chubbyv1.ChangesResponse, err error) {
		p.do(func() { response = c.Next(c.cell, &at) })
		return response, permit()
	})
}
