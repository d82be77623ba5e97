package proxy

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/lease"
	"github.com/chubby/chubby/internal/link"
	"github.com/chubby/chubby/internal/wait"
)

const (
	// A share's lease is leaseSlack longer than any that relies on it, and is renewed well within that.
	leaseSlack = 3 * time.Second
	renewEvery = time.Second
)

// share is the session in which the proxy caches what one parent, or the master,
// has answered. It never moves to another server or epoch, since its clients
// cannot empty their caches at once. It is ended instead, and closed when they have.
type share struct {
	part   *part
	parent *parent
	id     string
	view   *lease.View
	// length is that of the last lease that was granted, and asked of the last that was asked for.
	length, asked time.Duration
	// current is nil while nothing may be cached.
	current *generation
	// withheld counts, by notice, the invalidations that wait for clients.
	withheld map[uint64]int
	owesAck  bool
	ended    bool
	closing  bool
}

// generation is all that a share has cached between two flushes.
type generation struct {
	share *share
	// key is cached with every answer of the generation. To a client its invalidation means "drop everything".
	key  lease.Key
	over bool
	// rights counts the changes of rights, each of which ends all the proxy's own entries.
	rights uint64
}

// source is where and when an answer was asked for.
type source struct {
	*generation
	asOf uint64
}

func (s source) stands() bool { return s.live() && s.rights == s.asOf }

// live reports whether the generation's answers are current.
func (g *generation) live() bool {
	return g != nil && !g.over && g.share.view.Trusted(g.share.part.now)
}

// wantedLeases has, for each length in whole seconds, until when a caching client may hold such a lease.
type wantedLeases [lease.MaxProxyLease/time.Second + 1]time.Duration

func (w *wantedLeases) note(now, length time.Duration) {
	w[(length+time.Second-1)/time.Second] = now + length
}

// cover returns the lease that a share needs for them all.
func (w *wantedLeases) cover(now time.Duration) time.Duration {
	longest := api.MinLease
	for seconds, until := range w {
		if until > now {
			longest = max(longest, time.Duration(seconds)*time.Second)
		}
	}
	return min(lease.MaxProxyLease, (longest+leaseSlack)*100/(100-lease.DriftPercent))
}

// openShare starts a share for a parent that has none.
func (p *part) openShare(ctx context.Context, at *parent, m *link.Master) error {
	ctx, cancel := context.WithTimeout(ctx, leaseSlack)
	defer cancel()
	sentAt, length := time.Since(p.started), api.MinLease+leaseSlack
	created, err := m.CreateSession(ctx, &chubbyv1.CreateSessionRequest{LeaseMs: length.Milliseconds(), Light: true})
	if err != nil {
		return refusalBy(ctx, m, err)
	}
	s := &share{part: p, parent: at, id: created.GetSession(), length: length, withheld: map[uint64]int{}}
	p.do(func() {
		s.view = lease.NewView(created, sentAt, 0, s)
		p.shares[s], at.share = struct{}{}, s
		if p.draining {
			s.end()
		}
	})
	at.link.Add(s.id, s)
	return nil
}

// Attach implements link.Session.
func (s *share) Attach(uint64) {
	s.part.do(func() {
		if m := s.parent.link.Latest(); !s.view.At(m.Epoch, m.Proxy) {
			s.end()
		}
		s.view.RenewBy(0)
		s.tick()
	})
}

// Receive implements link.Session.
func (s *share) Receive(epoch uint64, update *chubbyv1.SessionUpdate) {
	p := s.part
	p.do(func() {
		if _, acknowledgement := s.view.Receive(p.now, epoch, update); acknowledgement != nil {
			s.owesAck = true
		}
		if update.GetLeaseMs() > 0 {
			s.length = time.Duration(update.GetLeaseMs()) * time.Millisecond
			s.view.RenewBy(time.Duration(update.GetSentAt()) + renewEvery)
			announce(&p.renewed)
		}
		s.tick()
	})
}

func (s *share) tick() {
	p := s.part
	if s.ended {
		return
	}
	if renewal := s.view.Tick(p.now); renewal != nil {
		s.post(renewal)
	}
	// Clients are told well before the lease ends, or theirs would end with it.
	sound := s.parent.link.Connected() && s.view.Expiry()-p.now > s.length/2
	switch {
	case s.view.State() != lease.Safe:
		s.end()
	case !sound:
		s.Flush()
	case s.current == nil:
		p.serials++
		s.current = &generation{share: s, key: lease.Key{Path: fmt.Sprintf("%s/proxy/%x/%d", api.ACLDir, p.id, p.serials)}}
	}
}

// cover has the lease renewed soon, to make room for a client's of this length.
func (s *share) cover(length time.Duration) {
	p := s.part
	p.wanted.note(p.now, length)
	if p.wanted.cover(p.now) > s.asked {
		s.view.RenewBy(0)
		s.tick()
	}
	s.view.RenewBy(p.now + coverPoll)
}

func (s *share) post(renewal *chubbyv1.Renewal) {
	s.asked, s.owesAck = s.part.wanted.cover(s.part.now), false
	renewal.LeaseMs, renewal.Withheld = s.asked.Milliseconds(), slices.Sorted(maps.Keys(s.withheld))
	s.parent.link.Post(renewal)
}

func (s *share) acknowledge() {
	if s.owesAck && !s.ended {
		s.post(s.view.Renewal(s.part.now, false))
	}
}

// InvalidateNode implements lease.Cache.
func (s *share) InvalidateNode(path string) {
	s.part.cache.InvalidateNode(path)
	s.passDown(lease.Key{Path: api.Root + path})
}

// InvalidateListing implements lease.Cache.
func (s *share) InvalidateListing(path string) {
	s.part.cache.InvalidateListing(path)
	s.passDown(lease.Key{Path: api.Root + path, Listing: true})
}

// InvalidateRights implements lease.Cache. Only the clients that rest on the right are told.
func (s *share) InvalidateRights(key string) {
	if s.current != nil {
		s.current.rights++
	}
	s.passDown(lease.Key{Path: key})
}

// Flush implements lease.Cache.
func (s *share) Flush() {
	if g := s.current; g != nil {
		g.over, s.current = true, nil
		s.passDown(g.key)
	}
}

// passDown invalidates a key at the clients, and withholds the current notice's acknowledgement until they have acted.
func (s *share) passDown(key lease.Key) {
	p, w, keys := s.part, &lease.Writer{}, []lease.Key{key}
	p.counters.invalidations.Add(1)
	if p.leases.Clear(p.now, w, keys) {
		return
	}
	number := s.view.Acknowledged()
	s.withheld[number]++
	w.Retry = func() {
		if !p.leases.Clear(p.now, w, keys) {
			return
		}
		p.leases.Finish(w)
		if s.withheld[number]--; s.withheld[number] == 0 {
			delete(s.withheld, number)
			s.owesAck = true
			s.closeIfDone()
		}
	}
}

// end gives the session up. Until it is closed, writers wait for it as for any cacher.
func (s *share) end() {
	if s.ended {
		return
	}
	s.ended, s.parent.share = true, nil
	s.view.End()
	s.closeIfDone()
}

func (s *share) closeIfDone() {
	p := s.part
	if !s.ended || len(s.withheld) > 0 || s.closing {
		return
	}
	s.closing = true
	p.workers.Go(func() {
		defer p.do(func() { delete(p.shares, s) })
		defer s.parent.link.Remove(s.id)
		ctx, cancel := context.WithTimeout(s.parent.ctx, lease.MaxProxyLease)
		defer cancel()
		for ctx.Err() == nil {
			m, err := s.parent.link.Master(ctx, lease.MaxProxyLease)
			if err != nil {
				return
			}
			_, err = m.CloseSession(ctx, &chubbyv1.CloseSessionRequest{Call: &chubbyv1.Call{Session: s.id}})
			if refusal := api.FromGRPC(err); err == nil || refusal != nil && refusal.Kind == api.ErrSessionExpired {
				return
			}
			wait.For(ctx, termRetry)
		}
	})
}
