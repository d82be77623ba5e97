package proxy

import (
	"slices"
	"sync"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/cache"
	"github.com/chubby/chubby/internal/link"
	"github.com/chubby/chubby/internal/question"
)

const (
	// batchesUnderWay is how many calls a parent has at a time. Misses that come meanwhile travel together.
	batchesUnderWay = 2
	// maxQueued bounds the different misses that wait for one parent.
	maxQueued = 100_000
	// shareRetry is how long reads go uncached after a parent has refused a session.
	shareRetry = time.Second
)

// flight is one question on its way. Whoever joins it before it is sent may take
// its answer. A later reader may not, unless the cache still vouches for that.
type flight struct {
	query
	// fill is set if the answer may become the entry at place.
	place place
	fill  *cache.Fill
	done  chan struct{}
	// With neither an answer nor an error, the question is to be asked again.
	answer *chubbyv1.Answer
	err    error
}

// board returns the flight that will ask a parent the question.
func (p *part) board(at *parent, q query) (*flight, error) {
	if f := at.boarding[q]; f != nil {
		return f, nil
	}
	if len(at.queue) >= maxQueued {
		return nil, overloaded("%d reads wait for the master", maxQueued)
	}
	f := &flight{query: q, done: make(chan struct{})}
	if place, ok := p.placeOf(q, !p.emergency.Load()); ok && !p.emergency.Load() {
		if fill, mine := p.cache.Begin(place.kind, place.key); mine {
			f.place, f.fill = place, fill
		}
	}
	at.queue, at.boarding[q] = append(at.queue, f), f
	at.queued.Raise()
	return f, nil
}

func overloaded(format string, args ...any) *api.Error {
	err := api.Errorf(api.ErrOverloaded, "the proxy is overloaded: "+format, args...)
	err.RetryAfter = 100 * time.Millisecond
	return err
}

// dispatch sends a parent's flights until the parent is given up.
func (p *part) dispatch(at *parent) {
	var batches sync.WaitGroup
	turns := make(chan struct{}, batchesUnderWay)
	var refusedAt time.Time
	for at.ctx.Err() == nil {
		select {
		case <-at.queued:
		case <-at.ctx.Done():
		}
		turns <- struct{}{}
		m, err := at.link.Master(at.ctx, 0)
		if err != nil || at.ctx.Err() != nil {
			p.do(func() { p.turnBack(at) })
			<-turns
			continue
		}
		var wantsShare bool
		p.do(func() { wantsShare = at.share == nil && !p.draining })
		if wantsShare && time.Since(refusedAt) > shareRetry {
			if err := p.openShare(at.ctx, at, m); err != nil && api.KindOf(err) != api.ErrUnavailable {
				refusedAt = time.Now()
			}
		}
		batches.Go(func() {
			defer func() { <-turns }()
			p.sendBatch(at, m)
		})
	}
	batches.Wait()
	p.do(func() {
		if p.turnBack(at); at.share != nil {
			at.share.end()
		}
	})
}

// take removes the first flights from the queue.
func (at *parent) take(n int) []*flight {
	flights := slices.Clone(at.queue[:n])
	if at.queue = slices.Delete(at.queue, 0, n); len(at.queue) > 0 {
		at.queued.Raise()
	}
	for _, f := range flights {
		if at.boarding[f.query] == f {
			delete(at.boarding, f.query)
		}
	}
	return flights
}

// turnBack has the queue's readers look for another parent.
func (p *part) turnBack(at *parent) {
	for _, f := range at.take(len(at.queue)) {
		p.land(f, nil, nil)
	}
}

func (p *part) land(f *flight, answer *chubbyv1.Answer, err error) {
	if f.fill != nil {
		p.cache.Abandon(f.fill)
	}
	f.answer, f.err = answer, err
	close(f.done)
}

func (p *part) sendBatch(at *parent, m *link.Master) {
	request := &chubbyv1.ReadRequest{}
	var flights []*flight
	var from source
	p.do(func() {
		flights = at.take(min(len(at.queue), question.Most))
		if s := at.share; s != nil && s.current.live() && s.view.At(m.Epoch, m.Proxy) && !p.emergency.Load() {
			from, request.Call = source{s.current, s.current.rights}, s.view.Call(m.Epoch, m.Proxy, true)
		}
	})
	if len(flights) == 0 {
		return
	}
	for _, f := range flights {
		request.Questions = append(request.Questions, f.wire())
	}
	p.counters.batches.Add(1)
	response, err := m.Read(at.ctx, request)
	if err != nil {
		err = refusalBy(at.ctx, m, err)
	}
	answers := response.GetAnswers()[:min(len(response.GetAnswers()), len(flights))]
	p.counters.questions.Add(uint64(len(answers)))
	p.do(func() {
		for i, answer := range answers {
			if answer.GetCacheable() && from.stands() && !p.emergency.Load() {
				p.store(flights[i], answer, from)
			}
			p.land(flights[i], answer, nil)
		}
		if err == nil && len(answers) > 0 && at.ctx.Err() == nil { // The rest did not fit.
			if at.queue = slices.Insert(at.queue, 0, flights[len(answers):]...); len(at.queue) > 0 {
				at.queued.Raise()
			}
			return
		}
		if api.KindOf(err) == api.ErrSessionExpired && from.generation != nil {
			from.share.end()
		}
		switch api.KindOf(err) {
		case api.ErrSessionExpired, api.ErrUnavailable:
			err = nil
		case api.ErrPermission, api.ErrUnauthenticated: // It is the proxy that is refused, and its clients should leave.
			if t := p.term.Load(); t != nil {
				t.end(err)
			}
			err = errNoTerm
		default:
		}
		for _, f := range flights[len(answers):] {
			p.land(f, nil, err)
		}
	})
}
