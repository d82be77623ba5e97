package rules

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/core/internal/record"
	"github.com/chubby/chubby/internal/identity"
	"github.com/chubby/chubby/internal/lease"
)

var (
	errNoSession   = api.Errorf(api.ErrInvalid, "this call needs a session")
	errSessionOver = api.Errorf(api.ErrSessionExpired, "the session has expired or is unknown")
)

type session struct {
	id      string
	label   label
	stored  *record.Session
	lease   *lease.Session
	account *account
	// unsaved counts the versions of stored that are not yet durable.
	unsaved int
	ended   bool
	// resumed means that it has had the one Reopen that no rate applies to.
	resumed bool

	handles map[string]*handle
	waits   int
	// slots holds the latest call on each slot.
	slots map[uint32]*Call
	// largeResults has the size of each slot's stored result, where that is large.
	largeResults map[uint32]int
	subscriptions
	carriage
}

func (s *session) principal() string { return s.stored.GetPrincipal() }

func millis(ms int64) time.Duration {
	// Saturating, so that a huge number cannot wrap round into a valid range.
	const most = int64(1<<63-1) / int64(time.Millisecond)
	return time.Duration(max(-most, min(most, ms))) * time.Millisecond
}

func (m *Master) defaultLease() time.Duration { return lease.Default(len(m.sessions)) }

func (m *Master) createSession(c *Call, r *chubbyv1.CreateSessionRequest) (*chubbyv1.CreateSessionResponse, error) {
	principal := c.who.principal
	if err := api.CheckLease(millis(r.GetLeaseMs())); err != nil {
		return nil, err
	}
	if err := m.admitOneMore(principal, "sessions", m.accountOf(principal).sessions, (*chubbyv1.Amounts).GetSessions); err != nil {
		return nil, err
	}
	if len(m.sessions) >= maxSessions {
		return nil, api.Errorf(api.ErrOverLimit, "the cell has reached its limit of %d sessions", maxSessions)
	}
	if err := m.admitBacklog(); err != nil {
		return nil, err
	}
	stored := &record.Session{LeaseMs: r.GetLeaseMs(), Fixed: r.GetLeaseMs() != 0, Principal: principal}
	if u := c.who.user; u != nil {
		stored.TokenHash = u.token[:]
	}
	if !stored.GetFixed() {
		stored.LeaseMs = m.defaultLease().Milliseconds()
	}
	s := m.addSession(m.secret(), stored)
	s.told, s.live = m.version, true
	m.saveSession(s)
	return &chubbyv1.CreateSessionResponse{Session: s.id, LeaseMs: stored.GetLeaseMs(), Epoch: m.config.Epoch, EventCursor: m.version}, nil
}

// addSession gives a stored session a whole lease from now, which is at least
// what any earlier master, or a proxy of that, can have promised it.
func (m *Master) addSession(id string, stored *record.Session) *session {
	s := &session{id: id, stored: stored, handles: map[string]*handle{}, slots: map[uint32]*Call{}}
	s.lease = m.leases.Add(id, m.now.Mono+millis(stored.GetLeaseMs()+stored.GetCarriedMs()), stored.GetCaches(), func() {
		if !m.prolong(s) {
			m.endSession(s, true, func() {})
		}
	})
	m.sessions[id] = s
	s.account = m.accountOf(s.principal())
	s.account.sessions++
	s.label = labelOf(id)
	return s
}

func (m *Master) saveSession(s *session) {
	m.save(sessionPrefix+s.id, s.stored)
	s.unsaved++
	m.afterCommit(func() { s.unsaved-- })
}

func (m *Master) closeSession(c *Call) error {
	if c.session == nil {
		return errNoSession
	}
	m.endSession(c.session, false, func() { m.finish(c, &chubbyv1.CloseSessionResponse{}, nil) })
	return errLater
}

// endSession calls then once the session's handles are closed. A failed
// session's locks get their lock-delay. So do those of handles that a fail-over
// finds without a session, as it cannot tell how that ended.
func (m *Master) endSession(s *session, failed bool, then func()) {
	s.ended, s.endedAt = true, m.now.Mono
	s.account.sessions--
	delete(m.sessions, s.id)
	m.leases.Remove(s.lease)
	m.erase(sessionPrefix + s.id)
	if failed {
		m.totals.Expired++
	}
	for _, slot := range slices.Sorted(maps.Keys(s.slots)) {
		m.erase(resultKey(s.id, slot))
		s.noteResult(slot, nil)
		if c := s.slots[slot]; c.task != nil {
			m.leases.Schedule(c.task)
		}
	}
	m.afterCommit(func() { s.lease.Send(&chubbyv1.SessionUpdate{Expired: true}) })

	open := len(s.handles)
	for _, id := range slices.Sorted(maps.Keys(s.handles)) {
		m.closeHandle(s.handles[id], failed, func() {
			if open--; open == 0 {
				then()
			}
		})
	}
	if open == 0 {
		then()
	}
	m.endStep()
}

// Renew serves the renewals that arrived together on a KeepAlive stream. The
// stream may carry its own principal's sessions or, if that is a proxy, anyone's.
// Other renewals are ignored, and so a session whose right is gone runs out.
func (m *Master) Renew(now Now, caller Caller, renewals []*chubbyv1.Renewal, sink lease.Sink) {
	m.enter(now)
	defer m.leave()
	who, refusal := m.identify(caller)
	proxy := refusal == nil && m.allows(api.Proxies, who.principal)
	m.noteRenewals(who.principal, len(renewals))
	for _, r := range renewals {
		s := m.sessions[r.GetSession()]
		switch {
		case s == nil:
			m.whenSafe(func() {
				sink.Send(&chubbyv1.SessionUpdate{Session: r.GetSession(), Moves: r.GetMoves(), Expired: true})
			})
		case refusal != nil || !proxy && s.principal() != who.principal:
			m.auditDenial(who, "KeepAlive", cmp.Or(refusal, error(api.Errorf(api.ErrPermission, "%q may not renew the session of another principal", who.principal))))
		case !proxy && lease.ForProxies(r):
			m.auditDenial(who, "KeepAlive", identity.NotAProxy(who.principal))
		case r.GetEpoch() != m.config.Epoch:
		case r.GetCarriage() != nil:
			m.renewCarried(s, r, sink)
		case m.place(s, r):
			m.leases.Acknowledge(s.lease, r, sink)
			m.resumeEvents(s, r.GetEventCursor())
			if r.GetExtend() && m.backed(s) {
				m.extend(s, r)
			}
		}
	}
}

func (m *Master) extend(s *session, r *chubbyv1.Renewal) {
	m.endCarriage(s)
	length := millis(s.stored.GetLeaseMs())
	switch {
	case r.GetLeaseMs() != 0:
		length = lease.Asked(r.GetLeaseMs())
	case !s.stored.GetFixed():
		length = m.defaultLease()
	}
	// The stored length must cover every lease that is still running.
	if length.Milliseconds() != s.stored.GetLeaseMs() && s.lease.Expiry() <= m.now.Mono+length {
		s.stored.LeaseMs = length.Milliseconds()
		m.saveSession(s)
	}
	m.grantLease(s, &chubbyv1.SessionUpdate{LeaseMs: s.lease.Extend(m.now.Mono, length).Milliseconds(), SentAt: r.GetSentAt()})
}

func (m *Master) grantLease(s *session, update *chubbyv1.SessionUpdate) {
	moves := s.lease.Moves()
	send := func() {
		if s.lease.Moves() == moves {
			s.lease.Send(update)
		}
	}
	if s.unsaved > 0 {
		m.whenSafe(send)
	} else {
		m.afterSomeConfirm(send) // Not behind other sessions' commits.
	}
}

// mayCache notes that the caller will cache key, if it wishes to and may. The
// session is recorded as a cacher first, so that the next master waits for it (§4.4).
func (m *Master) mayCache(c *Call, key lease.Key) bool {
	s := c.session
	if !c.header.GetCache() || c.header.GetMoves() != s.lease.Moves() || s.proxy != 0 || !m.leases.Cache(m.now.Mono, s.lease, key) {
		return false
	}
	if s.placed = true; c.depends != nil && lease.OfRights(key.Path) && !slices.Contains(*c.depends, key.Path) {
		*c.depends = append(*c.depends, key.Path)
	}
	if !s.stored.GetCaches() {
		s.stored.Caches = true
		m.saveSession(s)
	}
	return true
}
