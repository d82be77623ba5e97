package proxy

import (
	"cmp"
	"context"
	"crypto/rand"
	"strings"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/lease"
)

const (
	maxSessions = 1_000_000
	// lightMark starts the name of a light session, and no other's.
	lightMark = "~"
)

// session is a client's session whose renewals this proxy answers. A light one
// is known nowhere else. Any other is a guest, which the master knows too.
type session struct {
	id string
	// principal is empty for a guest of whom the master has yet to say.
	principal string
	// length is that of its leases, or zero for the default.
	length time.Duration
	epoch  uint64
	lease  *lease.Session
	// relies has the generations that the client's cache may hold something of.
	relies []*generation
	guest  *guest
	// subscriber is set for a light session that has handles.
	subscriber *subscriber
}

var errSessionOver = api.Errorf(api.ErrSessionExpired, "the session has expired or is unknown")

func isLight(id string) bool { return strings.HasPrefix(id, lightMark) }

func (p *part) lengthOf(s *session) time.Duration {
	return cmp.Or(s.length, lease.Default(len(p.sessions)))
}

// admitSession lets a session of this proxy's, or of a child's, be replaced even in an emergency, and one that has handles be taken over.
func (p *part) admitSession(r *chubbyv1.CreateSessionRequest) error {
	if p.emergency.Load() && p.sessions[r.GetReplaces()] == nil && (r.GetReplaces() == "" || r.GetLight() && !r.GetHasHandles()) {
		return errEmergency
	}
	if len(p.sessions) >= maxSessions {
		return api.Errorf(api.ErrOverLimit, "the proxy has reached its limit of %d sessions", maxSessions)
	}
	return nil
}

func (p *part) addSession(s *session, lasts time.Duration) {
	p.sessions[s.id] = s
	s.lease = p.leases.Add(s.id, p.now+lasts, false, func() {
		if s.guest == nil || !s.guest.announced {
			p.removeSession(s)
		} else {
			p.lapse(s)
		}
	})
}

func (p *part) removeSession(s *session) {
	delete(p.sessions, s.id)
	p.leases.Remove(s.lease)
	p.unsubscribe(s)
}

func (p *part) createSession(ctx context.Context, t *term, who *caller, r *chubbyv1.CreateSessionRequest) (*chubbyv1.CreateSessionResponse, error) {
	length := time.Duration(min(max(r.GetLeaseMs(), -1), lease.MaxProxyLease.Milliseconds())) * time.Millisecond
	light := r.GetLight() && api.CheckLease(length) == nil && understood(r)
	var created *chubbyv1.CreateSessionResponse
	var err error
	p.do(func() {
		if err = p.admitSession(r); err == nil && light {
			s := &session{id: lightMark + rand.Text(), principal: who.principal, length: length, epoch: t.master.Epoch}
			p.addSession(s, p.lengthOf(s))
			created = &chubbyv1.CreateSessionResponse{Session: s.id, LeaseMs: p.lengthOf(s).Milliseconds(), Epoch: s.epoch, Light: true, Proxy: p.id}
		}
	})
	if err != nil || light {
		return created, err
	}
	if created, err = t.master.For(who.shown).CreateSession(ctx, r); err != nil {
		return nil, t.passedBack(ctx, err)
	}
	p.do(func() {
		length := time.Duration(created.GetLeaseMs()) * time.Millisecond
		p.addSession(&session{id: created.GetSession(), principal: who.principal, length: length, epoch: created.GetEpoch(), guest: &guest{cursor: created.GetEventCursor()}}, length)
	})
	created.Proxy = p.id
	return created, nil
}

func (p *part) closeSession(ctx context.Context, t *term, who *caller, r *chubbyv1.CloseSessionRequest) (*chubbyv1.CloseSessionResponse, error) {
	id := r.GetCall().GetSession()
	var err error
	p.do(func() {
		var s *session
		switch s, err = p.sessionOf(id, who); {
		case s == nil:
		case s.guest == nil:
			p.removeSession(s)
		default:
			p.leases.Forget(s.lease) // Or the end of its ephemeral nodes would wait for its own cache.
		}
	})
	if isLight(id) {
		return &chubbyv1.CloseSessionResponse{}, err
	}
	closed, err := t.master.For(who.shown).CloseSession(ctx, r)
	if err != nil {
		return nil, t.passedBack(ctx, err)
	}
	p.do(func() { p.endSession(p.sessions[id]) })
	return closed, nil
}

// endSession acts on the master's word that a guest's session, unless that is nil, is over.
func (p *part) endSession(s *session) {
	if s != nil {
		s.lease.Send(&chubbyv1.SessionUpdate{Expired: true})
		p.removeSession(s)
	}
}

// sessionOf returns a session of the caller's. With neither that nor an error, only the master can say.
func (p *part) sessionOf(id string, who *caller) (s *session, err error) {
	switch s = p.sessions[id]; {
	case s != nil && s.principal == who.principal && (s.guest == nil || !s.guest.lapsed):
		return s, nil
	case !isLight(id):
		return nil, err
	case s == nil:
		return nil, errSessionOver
	default:
		return nil, api.Errorf(api.ErrPermission, "%q may not use the session of another principal", who.principal)
	}
}
