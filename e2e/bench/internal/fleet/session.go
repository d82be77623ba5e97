package fleet

import (
	"context"
	"math/rand/v2"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/lease"
	"github.com/chubby/chubby/internal/link"
)

// patience is how long a call waits for a master.
const patience = api.DefaultGrace + api.MaxLease

var clockStart = time.Now()

func now() time.Duration { return time.Since(clockStart) }

// machine is the sessions that share one link, and so one pair of connections.
type machine struct {
	fleet *Fleet
	link  *link.Link

	// mu guards the views too.
	mu       sync.Mutex
	sessions []*session
}

// session runs the library's own lease rules. It keeps no copy of what it is known to cache.
type session struct {
	*machine
	id    string
	light bool
	view  *lease.View
	// busy is held through each piece of work, so that one slot is enough.
	busy   sync.Mutex
	number uint64
	// handle and sequencer are of a session that holds a lock.
	handle, sequencer string
}

type noCache struct{}

func (noCache) InvalidateNode(string)    {}
func (noCache) InvalidateListing(string) {}
func (noCache) InvalidateRights(string)  {}
func (noCache) Flush()                   {}

// retry sends a call until a master answers it.
func retry[R any](ctx context.Context, m *machine, send func(*link.Master) (R, error)) (result R, err error) {
	for {
		master, err := m.link.Master(ctx, patience)
		if err != nil {
			return result, err
		}
		if result, err = send(master); err == nil || ctx.Err() != nil {
			return result, err
		}
		answer, code := api.FromGRPC(err), status.Code(err)
		switch {
		case answer == nil && code != codes.Unavailable && code != codes.Canceled:
			return result, err
		case answer == nil || answer.Kind == api.ErrNotMaster || answer.Kind == api.ErrOutcomeUnknown:
			master.Drop(err)
		case answer.Kind == api.ErrOverloaded:
			time.Sleep(answer.RetryAfter + rand.N(100*time.Millisecond))
		default:
			return result, answer
		}
	}
}

// create starts a session in the given place. A light one is known to a proxy alone.
func (m *machine) create(ctx context.Context, place int, light bool) (*session, error) {
	var sentAt time.Duration
	created, err := retry(ctx, m, func(master *link.Master) (*chubbyv1.CreateSessionResponse, error) {
		sentAt = now()
		return master.CreateSession(ctx, &chubbyv1.CreateSessionRequest{Light: light})
	})
	if err != nil {
		return nil, err
	}
	s := &session{machine: m, id: created.GetSession(), light: created.GetLight(), view: lease.NewView(created, sentAt, api.DefaultGrace, noCache{})}
	m.mu.Lock()
	m.sessions[place] = s
	m.mu.Unlock()
	m.link.Add(s.id, s)
	return s, nil
}

// keepAlive sends the renewals that are due, each period.
func (m *machine) keepAlive(ctx context.Context, period time.Duration) {
	time.Sleep(rand.N(period))
	for ticks := time.Tick(period); ctx.Err() == nil; <-ticks {
		m.mu.Lock()
		at := now()
		for _, s := range m.sessions {
			if s != nil {
				s.advance(at)
			}
		}
		m.mu.Unlock()
	}
}

func (s *session) advance(at time.Duration) {
	was := s.view.State()
	if renewal := s.view.Tick(at); renewal != nil {
		s.link.Post(renewal)
	}
	if was == lease.Safe && s.view.State() == lease.Jeopardy {
		s.fleet.jeopardies.Add(1)
	}
}

// Attach implements link.Session.
func (s *session) Attach(uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	master := s.link.Latest()
	s.view.AttachVia(master.Epoch, master.Proxy)
	s.advance(now())
}

// Receive implements link.Session.
func (s *session) Receive(epoch uint64, update *chubbyv1.SessionUpdate) {
	s.mu.Lock()
	defer s.mu.Unlock()
	at := now()
	s.advance(at)
	if _, acknowledgement := s.view.Receive(at, epoch, update); acknowledgement != nil {
		s.link.Post(acknowledgement)
	}
}

// read makes a call whose answer the session is to cache.
func read[R any](ctx context.Context, s *session, send func(*link.Master, *chubbyv1.Call) (R, error)) (R, error) {
	return retry(ctx, s.machine, func(m *link.Master) (R, error) { return send(m, s.header(m, true)) })
}

// change makes a call that takes effect once. The session must be busy.
func change[R any](ctx context.Context, s *session, send func(*link.Master, *chubbyv1.Call) (R, error)) (R, error) {
	s.number++
	return retry(ctx, s.machine, func(m *link.Master) (R, error) {
		call := s.header(m, false)
		call.Number = s.number
		return send(m, call)
	})
}

func (s *session) header(m *link.Master, cache bool) *chubbyv1.Call {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.view.Call(m.Epoch, m.Proxy, cache)
}
