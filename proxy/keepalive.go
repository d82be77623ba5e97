package proxy

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/identity"
	"github.com/chubby/chubby/internal/lease"
	"github.com/chubby/chubby/internal/stream"
)

// renewer is who a KeepAlive stream is for. Renewals never wait for the master
// to say that again: they go by the last answer until the next has come.
type renewer struct {
	known               atomic.Pointer[caller]
	refused, refreshing atomic.Bool
}

func (p *part) keepAlive(t *term, downstream chubbyv1.Chubby_KeepAliveServer, shown identity.Caller) error {
	ctx := downstream.Context()
	who := &renewer{}
	refresh := func() {
		if known, err := p.authenticate(ctx, t, shown); err == nil || denies(err) {
			who.known.Store(known)
			who.refused.Store(err != nil)
		}
		who.refreshing.Store(false)
	}
	refresh()
	return t.streams.Serve(downstream, stream.KeepAlive{
		Epoch: t.master.Epoch, Proxy: p.id, Known: who.known.Load() != nil, Over: t.ctx.Done(), Clock: t.master.Clock,
		Renew: func(renewals []*chubbyv1.Renewal, out *stream.Outbox) {
			p.counters.renewals.Add(uint64(len(renewals)))
			p.do(func() {
				if known := p.recall(shown); known != nil {
					who.known.Store(known)
				} else if who.refreshing.CompareAndSwap(false, true) {
					go refresh() // It ends with the stream.
				}
				for _, r := range renewals {
					switch known := who.known.Load(); {
					case t.ctx.Err() != nil:
					case known != nil:
						p.renew(t, known, r, out)
					case who.refused.Load() && p.sessions[r.GetSession()] == nil: // It can never be renewed.
						out.Send(&chubbyv1.SessionUpdate{Session: r.GetSession(), Moves: r.GetMoves(), Expired: true})
					}
				}
			})
		},
	})
}

// renew serves one renewal, or ignores it as a master would.
func (p *part) renew(t *term, who *caller, r *chubbyv1.Renewal, out *stream.Outbox) {
	s := p.sessions[r.GetSession()]
	switch {
	case !who.mayAct && lease.ForProxies(r):
		return
	case s == nil && isLight(r.GetSession()):
		out.Send(&chubbyv1.SessionUpdate{Session: r.GetSession(), Moves: r.GetMoves(), Expired: true})
		return
	case !isLight(r.GetSession()) && who.mayAct && (r.GetTakeOver() || lease.ForProxies(r)):
		t.relay(r, out)
		return
	case s == nil:
		if s = p.adopt(who, r); s == nil {
			return
		}
	case r.GetEpoch() != t.master.Epoch || !who.mayAct && s.owner() != who.principal:
		return
	}
	if s.epoch == r.GetEpoch() && r.GetMoves() < s.lease.Moves() {
		return
	}
	if s.epoch != r.GetEpoch() || r.GetMoves() > s.lease.Moves() {
		p.restart(s, r)
	}
	overtaken := s.lease.Overtaken(r)
	p.leases.Acknowledge(s.lease, r, out)
	if r.GetLeaseMs() != 0 {
		s.length = lease.Asked(r.GetLeaseMs())
	}
	switch {
	case s.guest != nil && !overtaken:
		p.renewGuest(t, s, r)
	case s.guest == nil && r.GetExtend():
		p.grant(s, r.GetSentAt())
	}
	if s.subscriber != nil {
		p.hearFrom(s.subscriber, r.GetExtend())
	}
}

// restart is for a client that has met another master or server, and has emptied its cache.
func (p *part) restart(s *session, r *chubbyv1.Renewal) {
	p.leases.Restart(s.lease, r.GetMoves())
	s.epoch, s.relies = r.GetEpoch(), nil
	if s.subscriber != nil {
		s.subscriber.rewind(r.GetEventCursor())
	}
	if g := s.guest; g != nil {
		// Another server may have promised it more than this one knows, so it caches nothing for now.
		*g = guest{cursor: r.GetEventCursor(), claimant: s.owner(), announced: g.announced}
		s.principal = ""
	}
}

// grant extends a lease, but never past one that the client's cache relies on.
func (p *part) grant(s *session, sentAt int64) {
	length := p.lengthOf(s)
	s.relies = slices.DeleteFunc(s.relies, func(g *generation) bool { return !s.lease.MayHold(g.key) })
	if len(s.relies) > 0 {
		p.wanted.note(p.now, length)
	}
	for _, g := range s.relies {
		length = min(length, g.share.view.Expiry()-p.now)
	}
	// The lease here can be longer than what has been promised, but never shorter.
	if granted := min(length, s.lease.Extend(p.now, length)); granted >= time.Millisecond {
		s.lease.Send(&chubbyv1.SessionUpdate{LeaseMs: granted.Milliseconds(), SentAt: sentAt})
	}
}
