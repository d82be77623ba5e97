package proxy

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"slices"
	"time"

	"google.golang.org/grpc/status"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/identity"
	"github.com/chubby/chubby/internal/lease"
	"github.com/chubby/chubby/internal/question"
	"github.com/chubby/chubby/internal/wait"
)

const (
	// A read waits up to coverTime for the proxy's lease to outlast its client's, and is otherwise not cacheable.
	coverTime = 2 * time.Second
	coverPoll = 100 * time.Millisecond
	// routeRetry is the pause of a read that no parent has answered.
	routeRetry = 20 * time.Millisecond
	// maxSubject is more than any path or sequencer.
	maxSubject = 2 * api.MaxPathLength
)

// reader is a caller, and the session in which it wishes to cache, if it does.
type reader struct {
	*caller
	call *chubbyv1.Call
}

// parse checks a question. One that is not ok is left for the master to refuse in its own words.
func (t *term) parse(wire *chubbyv1.Question, shown identity.Credentials) (q query, ok bool) {
	q = query{kind: wire.GetKind(), shown: shown, uncharged: wire.GetUncharged()}
	if q.kind == whoIs {
		return q, true
	}
	path, err := question.Path(wire)
	if err != nil || len(wire.GetSubject()) > maxSubject || len(wire.GetAfter()) > api.MaxComponentLength || wire.GetLimit() > api.MaxPageSize {
		return q, false
	}
	switch q.rest, err = t.localPath(path); q.kind {
	case sequencerOf:
		q.sequencer = wire.GetSubject()
	case listingOf:
		q.after, q.limit = wire.GetAfter(), cmp.Or(wire.GetLimit(), api.MaxPageSize)
	default:
	}
	return q, err == nil
}

// outcome is one look at the cache: an answer, or what to wait for.
type outcome struct {
	answer *chubbyv1.Answer
	// depends is set if the reader may cache the answer, and has the rights that it then rests on.
	depends []string
	flight  *flight
	wait    <-chan struct{}
	// patience, if not zero, bounds the wait.
	patience time.Duration
	err      error
}

// ask answers a query from the cache if it can, and otherwise by way of a parent.
// The answer may be shared, and says nothing of whether this reader may cache it.
func (p *part) ask(ctx context.Context, t *term, r *reader, q query) (answer *chubbyv1.Answer, depends []string, err error) {
	var fetched *chubbyv1.Answer
	began, waited := time.Now(), false
	for first := true; ; first = false {
		var o outcome
		p.do(func() {
			if o = p.fromCache(r, q, time.Since(began) < coverTime); o.answer == nil && o.wait == nil && fetched == nil {
				o = p.fromParent(q, waited)
				waited = true
			}
		})
		if first && q.kind != whoIs {
			p.counters.count(o.answer != nil)
		}
		if o.err != nil || o.wait == nil && o.patience == 0 {
			return cmp.Or(o.answer, fetched), o.depends, o.err
		}
		if err := o.await(ctx, t); err != nil {
			return nil, nil, err
		}
		if f := o.flight; f != nil {
			if fetched = f.answer; f.err != nil {
				return nil, nil, f.err
			} else if fetched == nil {
				wait.For(ctx, routeRetry)
			}
		}
	}
}

func (o *outcome) await(ctx context.Context, t *term) error {
	var timeout <-chan time.Time
	if o.patience != 0 {
		timeout = time.After(o.patience)
	}
	select {
	case <-o.wait:
	case <-timeout:
	case <-t.ctx.Done():
		return errNoTerm
	case <-ctx.Done():
		return status.FromContextError(ctx.Err()).Err()
	}
	return nil
}

// fromCache notes the reader as a cacher in the same step as it finds the answer, so no invalidation comes between.
func (p *part) fromCache(r *reader, q query, mayWait bool) outcome {
	var room [6]*entry
	answer, grounds := p.lookUp(q, room[:0])
	if answer == nil || r == nil || !r.call.GetCache() {
		return outcome{answer: answer}
	}
	s, _ := p.sessionOf(r.call.GetSession(), r.caller)
	if s == nil || s.epoch != r.call.GetEpoch() || s.lease.Moves() != r.call.GetMoves() {
		return outcome{answer: answer}
	}
	// What a converter or a child caches for another also rests on its right to do so.
	if r.via != nil {
		via := p.get(identityPlace(*r.via))
		if via == nil || !via.answer.GetMayAct() {
			return outcome{answer: answer}
		}
		grounds = append(grounds, via)
	}
	for _, e := range grounds {
		if share := e.from.share; share.view.Expiry() < s.lease.Expiry() {
			if share.cover(p.lengthOf(s)); !mayWait {
				return outcome{answer: answer}
			}
			return outcome{wait: p.renewed, patience: coverPoll}
		}
	}
	return outcome{answer: answer, depends: p.noteCacher(s, q, grounds)}
}

// noteCacher returns nil if the session may not cache the answer.
func (p *part) noteCacher(s *session, q query, grounds []*entry) (depends []string) {
	for _, e := range grounds {
		g := e.from.generation
		depends = append(append(depends, g.key.Path), e.answer.GetDepends()...)
		if !slices.Contains(s.relies, g) {
			s.relies = append(s.relies, g)
			p.wanted.note(p.now, p.lengthOf(s))
		}
	}
	slices.Sort(depends)
	depends = slices.Compact(depends)
	for _, right := range depends {
		if !p.leases.Cache(p.now, s.lease, lease.Key{Path: right}) {
			return nil
		}
	}
	if q.kind != whoIs && !p.leases.Cache(p.now, s.lease, lease.Key{Path: api.Root + q.rest, Listing: q.kind == listingOf}) {
		return nil
	}
	return depends
}

// fromParent has a reader wait once for a fill that is under way. If that leaves
// nothing in the cache, all who have waited ask together.
func (p *part) fromParent(q query, waited bool) outcome {
	key := q.rest
	if q.kind == whoIs {
		key = identityPlace(q.shown).key
	}
	at := p.route(key)
	if at == nil || at.ctx.Err() != nil {
		return outcome{patience: routeRetry}
	}
	if place, ok := p.placeOf(q, false); ok && !waited && at.boarding[q] == nil {
		if fill := p.cache.UnderWay(place.kind, place.key); fill != nil {
			return outcome{wait: fill.Done()}
		}
	}
	f, err := p.board(at, q)
	if err != nil {
		return outcome{err: err}
	}
	return outcome{flight: f, wait: f.done}
}

// checked returns the verdict on one sequencer from an answer about its lock, which may have been another's.
func checked(answer *chubbyv1.Answer, sequencer string, cacheable bool) *chubbyv1.CheckSequencerResponse {
	check := answer.GetCheck()
	verdict := &chubbyv1.CheckSequencerResponse{Valid: check.GetValid(), Cacheable: cacheable}
	if check.GetCacheable() {
		digest := sha256.Sum256([]byte(sequencer))
		verdict.Valid = slices.ContainsFunc(check.GetDigests(), func(valid []byte) bool { return bytes.Equal(valid, digest[:]) })
	}
	if cacheable {
		verdict.Digests = check.GetDigests()
	}
	return verdict
}
