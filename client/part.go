package client

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/link"
)

// part is a client's link to one partition, which is the whole of most cells, and its current session there.
type part struct {
	*cell
	index      int
	link       *link.Link
	session    atomic.Pointer[session]
	lastActing atomic.Pointer[masterFor]
	// creating is held while a session is made, so that only one is.
	creating chan struct{}

	mu     sync.Mutex
	closed bool
}

// master waits for the master, on which calls are made for the client's caller.
func (p *part) master(ctx context.Context, patience time.Duration) (*link.Master, error) {
	m, err := p.link.Master(ctx, patience)
	if err != nil || p.client.acting == nil {
		return m, err
	}
	return p.actingOn(m), nil
}

// endSession ends the current session, and allows no other.
func (p *part) endSession() {
	p.mu.Lock()
	p.closed = true
	p.mu.Unlock()
	if s := p.session.Load(); s != nil && s.end(errClientClosed) {
		s.sayGoodbye()
	}
}

// enter returns a live session, which is not idle until the caller leaves it.
func (p *part) enter(ctx context.Context) (*session, error) {
	if s := p.session.Load(); s != nil && s.enter() {
		return s, nil
	}
	// Not in turn, or in an outage each caller would add its grace period to the others'.
	if _, err := p.awaitMaster(ctx, nil); err != nil {
		return nil, err
	}
	select {
	case p.creating <- struct{}{}:
		defer func() { <-p.creating }()
	case <-ctx.Done():
		return nil, interrupted(ctx, nil)
	}
	for {
		if s := p.session.Load(); s != nil && s.enter() {
			return s, nil
		}
		if err := p.createSession(ctx); err != nil {
			return nil, err
		}
	}
}

// askForSession may be retried freely: a session that nobody learns of holds nothing, and expires.
func (p *part) askForSession(ctx context.Context, light bool, replaces string, hasHandles bool) (created *chubbyv1.CreateSessionResponse, sentAt time.Duration, err error) {
	created, _, err = retry(ctx, p, nil, func(m *link.Master) (*chubbyv1.CreateSessionResponse, error) {
		sentAt = now()
		return m.CreateSession(ctx, &chubbyv1.CreateSessionRequest{
			LeaseMs: p.client.config.Lease.Milliseconds(), Replaces: replaces,
			Light: light && (!hasHandles || knowsLight(m)), HasHandles: hasHandles && knowsLight(m),
		})
	})
	return created, sentAt, err
}

func (p *part) createSession(ctx context.Context) error {
	created, sentAt, err := p.askForSession(ctx, true, "", false)
	if err != nil {
		return err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed {
		return errClientClosed
	}
	p.session.Store(startSession(p, created, sentAt))
	return nil
}

// withSession runs a call that needs some session, though no particular one. If
// that expires before the call has had any effect, the next session serves.
func withSession[R any](ctx context.Context, p *part, call func(*session) (R, error)) (R, error) {
	for {
		s, err := p.enter(ctx)
		if err != nil {
			var none R
			return none, err
		}
		result, err := call(s)
		s.leave()
		if api.KindOf(err) != api.ErrSessionExpired {
			return result, err
		}
		if ctx.Err() != nil {
			return result, interrupted(ctx, nil)
		}
	}
}
