package client

import (
	"context"
	"crypto/rand"
	"sync"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/cache"
	"github.com/chubby/chubby/internal/lease"
	"github.com/chubby/chubby/internal/link"
)

var clockStart = time.Now()

// now reads the monotonic clock alone, which costs half as much as time.Now.
func now() time.Duration { return time.Since(clockStart) }

var (
	errExpired = api.Errorf(api.ErrSessionExpired, "the session has expired, and its handles and locks are lost")
	errIdle    = api.Errorf(api.ErrSessionExpired, "the session was closed because it was idle")
	errDoubt   = api.Errorf(api.ErrUnavailable, "the session is in jeopardy: its lease ran out with no word from the cell")
)

// session runs a lease.View against real time and a real link.
type session struct {
	part *part
	// alive ends with the session, and its cause says why.
	alive context.Context
	kill  context.CancelCauseFunc
	// exchanging is held while the session at the server is replaced by another.
	exchanging chan struct{}

	mu sync.Mutex
	// id and light describe the session at the server.
	id    string
	light bool
	// changing counts the calls that need a session which the master knows.
	changing    int
	lastChanged time.Duration

	view  *lease.View
	cache *cache.Cache[*entry]
	timer *time.Timer
	// reported is the state that safe, recovered and the application have been told.
	reported lease.State
	// safe ends at the next jeopardy. recovered is closed when a jeopardy is over.
	safe      context.Context
	endSafe   context.CancelCauseFunc
	recovered chan struct{}
	// users counts open handles and calls under way.
	users    int
	lastUsed time.Duration
	slots    slotPool
	// writer names its slots in the calls that are made without it.
	writer  []byte
	remotes map[uint64]*remote // by tag
	lastTag uint64
}

func startSession(p *part, created *chubbyv1.CreateSessionResponse, sentAt time.Duration) *session {
	s := &session{
		exchanging:  make(chan struct{}, 1),
		id:          created.GetSession(),
		light:       created.GetLight(),
		lastChanged: now(),
		part:        p,
		writer:      []byte(rand.Text()),
		cache:       cache.Within[*entry](p.budget),
		lastUsed:    now(),
		remotes:     map[uint64]*remote{},
	}
	s.alive, s.kill = context.WithCancelCause(context.Background())
	s.safe, s.endSafe = context.WithCancelCause(s.alive)
	s.view = lease.NewView(created, sentAt, p.client.config.Grace, s.cache)
	s.mu.Lock()
	s.timer = time.AfterFunc(0, s.tick)
	s.mu.Unlock()
	p.link.Add(created.GetSession(), s)
	return s
}

func (s *session) caches() bool { return s.part.client.config.CacheBytes > 0 }

func (s *session) tick() {
	s.mu.Lock()
	idle := s.users == 0 && now()-s.lastUsed >= s.part.client.config.IdleTimeout && s.endLocked(errIdle)
	s.advance()
	if s.couldBeLight() {
		s.lastChanged = now()
		s.exchangeSoon()
	}
	s.mu.Unlock()
	if idle {
		s.sayGoodbye()
	}
}

// advance brings the view up to now, sends what is due and sets the timer.
func (s *session) advance() {
	at := now()
	if renewal := s.view.Tick(at); renewal != nil {
		s.part.link.Post(renewal)
	}
	s.report()
	if s.reported == lease.Expired {
		return
	}
	idleAt := at + s.part.client.config.IdleTimeout
	if s.users == 0 {
		idleAt = s.lastUsed + s.part.client.config.IdleTimeout
	}
	s.timer.Reset(min(s.view.Next(), idleAt) - at)
}

// report tells waiters and the application of a change in the view's state.
func (s *session) report() {
	state := s.view.State()
	if state == s.reported {
		return
	}
	switch state {
	case lease.Safe:
		s.safe, s.endSafe = context.WithCancelCause(s.alive)
		close(s.recovered)
		s.tell(SessionSafe)
	case lease.Jeopardy:
		s.endSafe(errDoubt)
		s.recovered = make(chan struct{})
		s.tell(SessionJeopardy)
	case lease.Expired:
		s.endLocked(errExpired)
		s.tell(SessionExpired)
	}
	s.reported = state
}

func (s *session) tell(kind SessionEventKind) {
	if call := s.part.client.config.OnSession; call != nil {
		event := SessionEvent{Kind: kind, Cell: s.part.name, Partition: s.part.index}
		s.part.client.events.post(eventKey{session: event}, func() { call(event) })
	}
}

// end gives the session up, and reports whether it was alive until now.
func (s *session) end(cause error) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.endLocked(cause)
}

func (s *session) endLocked(cause error) bool {
	if s.reported == lease.Expired {
		return false
	}
	s.reported = lease.Expired
	s.view.End()
	s.kill(cause)
	s.timer.Stop()
	s.part.link.Remove(s.id)
	if api.KindOf(cause) == api.ErrSessionExpired {
		for _, r := range s.remotes {
			r.deliver(s, Event{Kind: HandleInvalid})
		}
	}
	return true
}

// sayGoodbye tells the cell of an ended session.
func (s *session) sayGoodbye() { s.part.closeSession(s.currentID()) }

// closeSession leaves the lease to run out if the cell does not answer.
func (p *part) closeSession(id string) {
	ctx, cancel := context.WithTimeout(context.Background(), closeTimeout)
	defer cancel()
	_, _, _ = retry(ctx, p, nil, func(m *link.Master) (*chubbyv1.CloseSessionResponse, error) {
		return m.CloseSession(ctx, &chubbyv1.CloseSessionRequest{Call: &chubbyv1.Call{Session: id}})
	})
}

// Attach implements link.Session.
func (s *session) Attach(uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	// Read under the mutex, so that a late call cannot attach an earlier server.
	m := s.part.link.Latest()
	if s.view.AttachVia(m.Epoch, m.Proxy) && s.reported != lease.Expired {
		s.tellFailedOver()
	}
	s.advance()
}

func (s *session) tellFailedOver() {
	s.tell(SessionFailedOver)
	for _, r := range s.remotes {
		r.deliver(s, Event{Kind: MasterFailedOver})
	}
}

// Receive implements link.Session.
func (s *session) Receive(epoch uint64, update *chubbyv1.SessionUpdate) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.advance()
	if update.GetSession() != s.id {
		return
	}
	if update.GetExpired() && s.light {
		s.exchangeSoon()
		return
	}
	events, acknowledgement := s.view.Receive(now(), epoch, update)
	if acknowledgement != nil {
		s.part.link.Post(acknowledgement)
	}
	s.dispatch(events)
	s.advance()
}

func (s *session) dispatch(events []*chubbyv1.Event) {
	for _, event := range events {
		if r := s.remotes[event.GetTag()]; r != nil {
			r.receive(s, event)
		}
	}
}

// enter counts a user in, unless the session is over.
func (s *session) enter() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.users++
	return s.reported != lease.Expired
}

func (s *session) leave() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.users--
	s.lastUsed = now()
}

// refresh notices a lease that has run out before the timer does.
func (s *session) refresh() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.refreshLocked()
}

func (s *session) refreshLocked() {
	if !s.view.Trusted(now()) {
		s.advance()
	}
}

// awaitSafe blocks while the session is in jeopardy (§2.9). It returns a
// context that ends at the next one.
func (s *session) awaitSafe(ctx context.Context) (context.Context, error) {
	for {
		s.mu.Lock()
		s.refreshLocked()
		state, safe, recovered := s.reported, s.safe, s.recovered
		s.mu.Unlock()
		switch state {
		case lease.Safe:
			return safe, nil
		case lease.Expired:
			return nil, context.Cause(s.alive)
		case lease.Jeopardy:
		}
		select {
		case <-recovered:
		case <-s.alive.Done():
		case <-ctx.Done():
			return nil, interrupted(ctx, api.Errorf(api.ErrUnavailable, "cell unavailable: %s: %w", errDoubt.Message, ctx.Err()))
		}
	}
}

// call returns the header of a call, which may be cached if fill is set.
func (s *session) call(m *link.Master, fill bool) *chubbyv1.Call {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.view.Call(m.Epoch, m.Proxy, fill)
}
