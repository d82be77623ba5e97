package proxy

import (
	"time"

	"github.com/chubby/chubby/api/chubbyv1"
)

const (
	// lapseRetry is how often the master is told of a lapse until it answers.
	lapseRetry = 500 * time.Millisecond
	// adoptionTime is how long a session is kept of which the master has said nothing.
	adoptionTime = 5 * time.Second
)

// guest is the part of a session that concerns the master, in the session's epoch and since its last move.
type guest struct {
	// carriedIn is the term in which the master has let the proxy grant its leases.
	carriedIn *term
	// announced means that the master has been asked for that, last with the client's clock at askedAt.
	announced bool
	askedAt   int64
	// claimant is the principal that has renewed it, unless that may renew anyone's.
	claimant string
	lapsed   bool
	// received and acknowledged number the master's notices, and cursor follows their events.
	received, acknowledged, cursor uint64
}

func (s *session) owner() string {
	if s.principal == "" {
		return s.guest.claimant
	}
	return s.principal
}

// adopt takes in a session that has come from elsewhere, as a guest whom the master must confirm.
func (p *part) adopt(who *caller, r *chubbyv1.Renewal) *session {
	if len(p.sessions) >= maxSessions {
		return nil
	}
	s := &session{id: r.GetSession(), guest: &guest{}}
	if !who.mayAct {
		s.guest.claimant = who.principal
	}
	p.addSession(s, adoptionTime)
	return s
}

func (p *part) renewGuest(t *term, s *session, r *chubbyv1.Renewal) {
	g := s.guest
	switch {
	case !t.carries():
	case g.carriedIn != t && (r.GetExtend() || !g.announced):
		if g.lapsed { // Its cache has gone with its lease.
			p.leases.Forget(s.lease)
		}
		if g.lapsed || !g.announced { // The master gets time to answer.
			p.leases.SetExpiry(s.lease, max(s.lease.Expiry(), p.now+adoptionTime))
		}
		g.announced, g.lapsed, g.askedAt = true, false, r.GetSentAt()
		p.tellMaster(t, s, true)
	case g.carriedIn == t && r.GetExtend():
		p.grant(s, r.GetSentAt())
	}
	p.acknowledgeEvents(t, s)
}

// acknowledgeEvents lets the master send more, once the client has room for them.
func (p *part) acknowledgeEvents(t *term, s *session) {
	if g := s.guest; g.acknowledged < g.received && !s.lease.Full() {
		g.acknowledged = g.received
		p.tellMaster(t, s, false)
	}
}

// tellMaster sends all that there is to say, since the link keeps only a session's latest renewal.
func (p *part) tellMaster(t *term, s *session, extend bool) {
	g := s.guest
	p.home.Post(&chubbyv1.Renewal{
		Session: s.id, Epoch: s.epoch, Moves: s.lease.Moves(), Acknowledged: g.acknowledged, EventCursor: g.cursor, Extend: extend, SentAt: g.askedAt,
		Carriage: &chubbyv1.Carriage{Carrier: t.carrierID, Proxy: p.id, Principal: s.owner(), Lapsed: g.lapsed},
	})
}

// hear takes what the master says of a guest, or of a session that is relayed.
func (p *part) hear(epoch uint64, update *chubbyv1.SessionUpdate) {
	p.do(func() {
		t := p.term.Load()
		if t == nil || t.master != p.home.Latest() {
			return
		}
		t.relays.deliver(update)
		switch s := p.sessions[update.GetSession()]; {
		case s == nil || s.guest == nil:
		case update.GetExpired():
			p.endSession(s)
		case s.guest.announced && s.epoch == epoch && s.lease.Moves() == update.GetMoves():
			p.hearOfGuest(t, s, update)
		}
	})
}

func (p *part) hearOfGuest(t *term, s *session, update *chubbyv1.SessionUpdate) {
	g := s.guest
	if update.GetRecalled() {
		if g.carriedIn = nil; g.lapsed {
			p.removeSession(s)
		}
		return
	}
	for _, notice := range update.GetNotices() {
		if notice.GetNumber() == g.received+1 {
			g.received, g.cursor = g.received+1, max(g.cursor, notice.GetEventCursor())
			s.lease.Notify(notice.GetEvents(), notice.GetEventCursor())
		}
	}
	p.acknowledgeEvents(t, s)
	if update.GetLeaseMs() == 0 || update.GetPrincipal() == "" || g.lapsed || !t.carries() {
		return
	}
	s.length = time.Duration(update.GetLeaseMs()) * time.Millisecond
	if s.principal == "" {
		p.leases.SetExpiry(s.lease, p.now+s.length) // It covers what any other server has promised.
	}
	s.principal, g.carriedIn = update.GetPrincipal(), t
	p.grant(s, update.GetSentAt())
}

// lapse is called when a guest's lease has run out, and again until the master has answered.
// The guest stays meanwhile, so that its notices go on in order if its client comes back.
func (p *part) lapse(s *session) {
	g, t := s.guest, p.term.Load()
	if t != nil && t.master.Epoch != s.epoch {
		p.removeSession(s) // This master has never let the proxy carry it.
		return
	}
	// At first writers still wait, so that they find the session's locks and ephemeral nodes gone.
	if g.lapsed || t == nil {
		p.leases.Forget(s.lease)
	}
	g.carriedIn, g.lapsed = nil, t != nil || g.lapsed
	if t != nil {
		p.tellMaster(t, s, false)
	}
	p.leases.SetExpiry(s.lease, p.now+lapseRetry)
}

// restartLeases gives each guest a whole lease to come back in, as a new master does: it could not renew between terms.
func (p *part) restartLeases() {
	for _, s := range p.sessions {
		if s.guest != nil && !s.guest.lapsed {
			p.leases.SetExpiry(s.lease, max(s.lease.Expiry(), p.now+s.length))
		}
	}
}
