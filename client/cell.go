package client

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/cache"
	"github.com/chubby/chubby/internal/link"
)

// cell is a client's link to one cell, and its current session there.
type cell struct {
	client  *Client
	name    string
	link    *link.Link
	budget  *cache.Budget
	session atomic.Pointer[session]
	// creating is held while a session is made, so that only one is.
	creating chan struct{}

	mu     sync.Mutex
	closed bool
}

func newCell(c *Client, name string, addresses []string) (*cell, error) {
	config := link.Config{Addresses: addresses, Dial: c.config.Dial, TLS: c.config.TLS, Cell: name}
	if name == api.LocalCell {
		config.Token, config.Cell = c.config.Token, ""
	}
	l, err := link.New(config)
	if err != nil {
		return nil, err
	}
	return &cell{client: c, name: name, link: l, budget: cache.NewBudget(c.config.CacheBytes), creating: make(chan struct{}, 1)}, nil
}

// master waits for the master, on which calls are made for the client's caller.
func (c *cell) master(ctx context.Context, patience time.Duration) (*link.Master, error) {
	m, err := c.link.Master(ctx, patience)
	if err != nil || c.client.acting == nil {
		return m, err
	}
	return c.client.acting.on(m), nil
}

// ownName returns the name that the cell gives itself.
func (c *cell) ownName(ctx context.Context) (string, error) {
	if name := c.link.Cell(); name != "" {
		return name, nil
	}
	m, err := c.awaitMaster(ctx, nil)
	if err != nil {
		return "", err
	}
	return m.Cell, nil
}

// endSession ends the current session, and allows no other.
func (c *cell) endSession() {
	c.mu.Lock()
	c.closed = true
	c.mu.Unlock()
	if s := c.session.Load(); s != nil && s.end(errClientClosed) {
		s.sayGoodbye()
	}
}

// enter returns a live session, which is not idle until the caller leaves it.
func (c *cell) enter(ctx context.Context) (*session, error) {
	if s := c.session.Load(); s != nil && s.enter() {
		return s, nil
	}
	// Not in turn, or in an outage each caller would add its grace period to the others'.
	if _, err := c.awaitMaster(ctx, nil); err != nil {
		return nil, err
	}
	select {
	case c.creating <- struct{}{}:
		defer func() { <-c.creating }()
	case <-ctx.Done():
		return nil, interrupted(ctx, nil)
	}
	for {
		if s := c.session.Load(); s != nil && s.enter() {
			return s, nil
		}
		if err := c.createSession(ctx); err != nil {
			return nil, err
		}
	}
}

// askForSession may be retried freely: a session that nobody learns of holds nothing, and expires.
func (c *cell) askForSession(ctx context.Context, light bool, replaces string) (created *chubbyv1.CreateSessionResponse, sentAt time.Duration, err error) {
	created, _, err = retry(ctx, c, nil, func(m *link.Master) (*chubbyv1.CreateSessionResponse, error) {
		sentAt = now()
		return m.CreateSession(ctx, &chubbyv1.CreateSessionRequest{LeaseMs: c.client.config.Lease.Milliseconds(), Light: light, Replaces: replaces})
	})
	return created, sentAt, err
}

func (c *cell) createSession(ctx context.Context) error {
	created, sentAt, err := c.askForSession(ctx, true, "")
	if err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return errClientClosed
	}
	c.session.Store(startSession(c, created, sentAt))
	return nil
}

// withSession runs a call that needs some session, though no particular one. If
// that expires before the call has had any effect, the next session serves.
func withSession[R any](ctx context.Context, c *cell, call func(*session) (R, error)) (R, error) {
	for {
		s, err := c.enter(ctx)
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

// interrupted returns the error for a call that ctx ended before it changed
// anything. known is a better description of an outage, if there is one.
func interrupted(ctx context.Context, known error) error {
	switch {
	case errors.Is(ctx.Err(), context.Canceled):
		cause := context.Cause(ctx)
		if own, ok := errors.AsType[ownCause](cause); ok {
			return own.error
		}
		if !errors.Is(cause, context.Canceled) {
			return api.Errorf(api.ErrCanceled, "the call was cancelled (%s): %w", cause.Error(), ctx.Err())
		}
		return api.Errorf(api.ErrCanceled, "the call was cancelled: %w", ctx.Err())
	case known != nil:
		return known
	default:
		return api.Errorf(api.ErrUnavailable, "cell unavailable: no answer in time: %w", ctx.Err())
	}
}
