// Package fleet keeps a great many real sessions, many to a connection, and has
// them behave like the clients in §4.1 of the paper.
package fleet

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/internal/lease"
	"github.com/chubby/chubby/internal/link"
)

// Config describes a fleet.
type Config struct {
	// Servers has the addresses of a cell, or those of each proxy. The sessions are spread evenly over them.
	Servers [][]string
	// Sessions must be more than Data.Locks. PerLink of them share a pair of connections.
	Sessions, PerLink int
	// Data must have been loaded.
	Data Data
}

// Fleet is sessions that are being kept alive.
type Fleet struct {
	Config
	// name keeps its locks apart from another fleet's.
	name     uint32
	machines []*machine
	stop     context.CancelFunc
	running  sync.WaitGroup

	jeopardies, lostAndReplaced atomic.Int64
}

// Start returns when every session exists, and holds and caches its share.
func Start(ctx context.Context, config Config) (*Fleet, error) {
	if config.Sessions <= config.Data.Locks {
		return nil, errors.New("there must be more sessions than the data has locks")
	}
	alive, stop := context.WithCancel(ctx)
	f := &Fleet{Config: config, name: rand.Uint32(), stop: stop}
	for i := range (f.Sessions + f.PerLink - 1) / f.PerLink {
		l, err := link.New(link.Config{Addresses: f.Servers[i%len(f.Servers)]})
		if err != nil {
			f.Stop()
			return nil, err
		}
		m := &machine{fleet: f, link: l, sessions: make([]*session, f.PerLink)}
		f.machines = append(f.machines, m)
		f.running.Go(func() {
			m.keepAlive(alive, min(time.Second, 50*time.Millisecond+time.Duration(f.PerLink)*time.Millisecond/2))
		})
	}
	if err := f.populate(ctx); err != nil {
		f.Stop()
		return nil, err
	}
	return f, nil
}

// place returns the machine of session i, and its place there. The first Data.Locks sessions are the holders.
func (f *Fleet) place(i int) (*machine, int) {
	return f.machines[i%len(f.machines)], i / len(f.machines)
}

func (f *Fleet) session(i int) *session {
	m, place := f.place(i)
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.sessions[place]
}

func (f *Fleet) populate(ctx context.Context) error {
	// A machine at a time, so that its calls share packets. That is only quicker.
	links := len(f.machines)
	err := each(ctx, links*f.PerLink, func(ctx context.Context, n int) error {
		i := n%f.PerLink*links + n/f.PerLink
		if i >= f.Sessions {
			return nil
		}
		m, place := f.place(i)
		s, err := m.create(ctx, place, i >= f.Data.Locks)
		if err == nil && i < f.Data.Locks {
			err = s.noteLoss(s.hold(ctx, i))
		}
		return err
	})
	if err != nil {
		return err
	}
	names := f.Data.Files + f.Data.Absent
	return each(ctx, f.Data.CacheEntries, func(ctx context.Context, n int) error {
		s := f.session((n*links/f.Data.CacheEntries + links*rand.IntN(f.PerLink)) % f.Sessions)
		if n%names < f.Data.Files {
			return s.noteLoss(s.contents(ctx, n%names))
		}
		return s.noteLoss(s.stat(ctx, n%names))
	})
}

// Stop abandons the sessions.
func (f *Fleet) Stop() {
	f.stop()
	for _, m := range f.machines {
		f.running.Go(m.link.Close)
	}
	f.running.Wait()
}

// Shares of all calls in §4.1, in parts per million.
const (
	keepAlives = 930_000
	stats      = 20_000
	opens      = 10_000
	creations  = 10_000
	reads      = 4000
	writes     = 680
	acquires   = 31
)

// Run makes the paper's other calls, in its proportion to the KeepAlives, until
// ctx ends or a reply is wrong. They start on time, however slow the replies are.
// Calls under way when ctx ends are finished.
func (f *Fleet) Run(ctx context.Context, withChanges bool) error {
	shares := stats + opens + creations + reads
	if withChanges {
		shares += writes + acquires
	}
	const renewedAfter, maxUnderWay = 0.4, 50_000
	renewals := float64(f.Sessions) / (lease.Default(f.Sessions/len(f.Servers)).Seconds() * renewedAfter)
	rate := renewals * float64(shares) / keepAlives

	calls, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(maxUnderWay)
	began, made := time.Now(), 0
	for ticks := time.Tick(time.Millisecond); ctx.Err() == nil; <-ticks {
		for ; float64(made) < rate*time.Since(began).Seconds(); made++ {
			group.Go(func() error { return f.call(calls, rand.IntN(shares)) })
		}
	}
	defer time.AfterFunc(patience, cancel).Stop()
	return group.Wait()
}

// call makes the call that a draw from the shares stands for, in a session that is not busy.
func (f *Fleet) call(ctx context.Context, draw int) (err error) {
	first, count := f.Data.Locks, f.Sessions-f.Data.Locks
	if draw >= stats+opens+creations+reads {
		first, count = 0, f.Data.Locks
	}
	i, s := f.claim(first, count)
	defer s.busy.Unlock()
	file := rand.IntN(f.Data.Files)
	switch {
	case draw < stats:
		err = s.stat(ctx, rand.IntN(f.Data.Files+f.Data.Absent))
	case draw < stats+opens:
		err = s.openAndClose(ctx, file)
	case draw < stats+opens+creations:
		_, place := f.place(i)
		err = s.replace(ctx, place)
	case draw < stats+opens+creations+reads:
		err = s.contents(ctx, file)
	case draw < stats+opens+creations+reads+writes:
		err = s.write(ctx, file)
	default:
		err = s.reacquire(ctx)
	}
	return s.noteLoss(err)
}

// noteLoss leaves a session that has expired for Lost to count, and returns any other error.
func (s *session) noteLoss(err error) error {
	if !errors.Is(err, api.ErrSessionExpired) {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.view.End()
	return nil
}

// claim returns a random session, and has made it busy.
func (f *Fleet) claim(first, count int) (int, *session) {
	for {
		i := first + rand.IntN(count)
		s := f.session(i)
		if s.busy.Lock(); f.session(i) == s {
			return i, s
		}
		s.busy.Unlock() // It has been replaced meanwhile.
	}
}

// Jeopardies returns how often a session's lease has run out at its client.
func (f *Fleet) Jeopardies() int { return int(f.jeopardies.Load()) }

// Lost counts the sessions that have no lease now, or no longer hold their lock. Run must have returned.
func (f *Fleet) Lost(ctx context.Context) (int, error) {
	var lost atomic.Int64
	err := each(ctx, f.Sessions, func(ctx context.Context, i int) (err error) {
		s := f.session(i)
		s.mu.Lock()
		whole := s.view.Trusted(now())
		s.mu.Unlock()
		if whole && i < f.Data.Locks {
			whole, err = s.stillHolds(ctx)
		}
		if !whole {
			lost.Add(1)
		}
		return err
	})
	return int(lost.Load() + f.lostAndReplaced.Load()), err
}
