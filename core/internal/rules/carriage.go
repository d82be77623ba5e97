package rules

import (
	"maps"
	"slices"
	"time"

	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/lease"
)

// maxCarriers bounds a chain of proxies that carry each other's sessions.
const maxCarriers = 8

// carriage is who answers a session's renewals. A proxy that does may grant a
// lease at any time while that of its own session, the carrier, lasts. So the
// session lives one lease longer than its carrier, unless the proxy says that it has lapsed.
type carriage struct {
	// placed means that the session has a server in this epoch: this master, or else proxy.
	placed  bool
	proxy   uint64
	carrier *session
	// carrying means that the session has been a carrier, and so lasts only while its principal may be a proxy.
	carrying bool
	// promised is when a carried session ends if it has lapsed.
	promised time.Duration
	endedAt  time.Duration
}

// place reports whether a renewal comes from where the session now is, having
// moved it there if its client says so. The client decides, so proxies cannot
// race for a session, and one that wakes from a pause is simply out of date.
func (m *Master) place(s *session, r *chubbyv1.Renewal) bool {
	proxy := r.GetCarriage().GetProxy()
	switch {
	case r.GetMoves() < s.lease.Moves():
		return false
	case r.GetMoves() > s.lease.Moves():
		m.leases.Restart(s.lease, r.GetMoves())
		s.live, s.behind = false, false
		if s.carrier != nil {
			s.carrier = nil
			m.leases.SetExpiry(s.lease, m.now.Mono+millis(s.stored.GetLeaseMs()))
		}
	case s.placed && s.proxy != proxy: // Its client has not noticed the move, and may have kept its cache.
		return false
	}
	s.placed, s.proxy = true, proxy
	return true
}

// renewCarried serves a proxy's word about a session of one of its clients.
func (m *Master) renewCarried(s *session, r *chubbyv1.Renewal, sink lease.Sink) {
	word := r.GetCarriage()
	owned := word.GetProxy() != 0 && (word.GetPrincipal() == "" || word.GetPrincipal() == s.principal())
	switch {
	case !owned || word.GetLapsed() && s.proxy != word.GetProxy() || !m.place(s, r):
		sink.Send(&chubbyv1.SessionUpdate{Session: s.id, Moves: r.GetMoves(), Recalled: true})
		return
	case s.lease.Overtaken(r):
		return
	}
	m.leases.Acknowledge(s.lease, r, sink)
	m.resumeEvents(s, r.GetEventCursor())
	switch {
	case word.GetLapsed() && s.carrier != nil:
		s.carrier = nil
		m.leases.SetExpiry(s.lease, s.promised)
		m.timers.Fire(m.now.Mono)
	case !word.GetLapsed() && r.GetExtend() && m.backed(s):
		m.carry(s, m.sessions[word.GetCarrier()], r.GetSentAt())
	}
}

func (m *Master) carry(s, carrier *session, sentAt int64) {
	for above, depth := carrier, 1; above != nil; above, depth = above.carrier, depth+1 {
		if above == s || depth > maxCarriers {
			return
		}
	}
	if carrier == nil {
		return // The proxy is about to learn that its session is over, and asks again with its next.
	}
	// A new master does not know the carrier, and allows for as long as that could last.
	if reach := carrier.stored.GetLeaseMs() + carrier.stored.GetCarriedMs(); reach > s.stored.GetCarriedMs() {
		s.stored.CarriedMs = reach
		m.saveSession(s)
	}
	// Whatever the session was promised before, it was no more than a lease from then.
	carrier.carrying = true
	s.carrier, s.promised = carrier, m.now.Mono+millis(s.stored.GetLeaseMs())
	m.leases.SetExpiry(s.lease, s.promised)
	m.grantLease(s, &chubbyv1.SessionUpdate{LeaseMs: s.stored.GetLeaseMs(), SentAt: sentAt, Principal: s.principal()})
}

// endCarriage is for a session that is renewed here again.
func (m *Master) endCarriage(s *session) {
	if s.stored.GetCarriedMs() != 0 {
		s.carrier, s.stored.CarriedMs = nil, 0
		m.saveSession(s)
		m.leases.SetExpiry(s.lease, m.now.Mono+millis(s.stored.GetLeaseMs()))
	}
}

// horizon returns the time until which the session's client may believe in it, going by the leases so far.
func (s *session) horizon() time.Duration {
	switch {
	case s.ended:
		return s.endedAt
	case s.carrier == nil:
		return s.lease.Expiry()
	default:
		return max(s.promised, s.carrier.horizon()+millis(s.stored.GetLeaseMs()))
	}
}

// prolong reports whether a session whose lease has run out here is kept alive by its carrier.
func (m *Master) prolong(s *session) bool {
	until := s.horizon()
	if until > m.now.Mono {
		m.leases.SetExpiry(s.lease, until)
	}
	return until > m.now.Mono
}

// recallUnbacked has proxies stop renewing the sessions that this master would no longer renew.
func (m *Master) recallUnbacked() {
	for _, id := range slices.Sorted(maps.Keys(m.sessions)) {
		m.recallIfUnbacked(m.sessions[id])
	}
}

func (m *Master) recallIfUnbacked(s *session) {
	if s.carrier != nil && !m.backed(s) {
		// Not before a lease that is still on its way, which would undo it.
		m.whenSafe(func() { m.afterConfirm(func() { s.lease.Send(&chubbyv1.SessionUpdate{Recalled: true}) }) })
	}
}
