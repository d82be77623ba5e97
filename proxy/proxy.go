// Package proxy is the caching full proxy (§3.1). It speaks the Chubby protocol
// on both sides: it answers KeepAlives, reads and Follow itself, and passes
// every other call on. It keeps no durable state. docs/proxy.md says why that is safe.
package proxy

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/health"

	"github.com/chubby/chubby/internal/admission"
	"github.com/chubby/chubby/internal/cache"
	"github.com/chubby/chubby/internal/lease"
	"github.com/chubby/chubby/internal/link"
	"github.com/chubby/chubby/internal/listen"
	"github.com/chubby/chubby/internal/timers"
)

const (
	// tickEvery is how late a lease may be seen to have run out.
	tickEvery = 25 * time.Millisecond
	// drainTimeout is how long a proxy that stops waits for its clients to empty their caches.
	drainTimeout = 2 * time.Second
	// stopTimeout is how long clients get to receive their last answers.
	stopTimeout = 250 * time.Millisecond
)

// Proxy is one proxy.
type Proxy struct {
	config   Config
	listener *listen.Capped
	health   *health.Server
	// id tells this run of the proxy from every other server.
	id      uint64
	started time.Time
	// running ends when the proxy has stopped serving, and workers then do.
	running context.Context
	stop    context.CancelFunc
	workers sync.WaitGroup

	// home is where calls are passed on, and where the master is told of sessions.
	home      *link.Link
	term      atomic.Pointer[term]
	routes    atomic.Pointer[routes]
	emergency atomic.Bool
	feeds     feeds
	idlers    idlers
	counters  counters

	mu     sync.Mutex
	timers timers.Queue
	leases *lease.Table
	cache  *cache.Cache[*entry]
	// now is the clock as of the start of do.
	now      time.Duration
	sessions map[string]*session
	// shares has those too that have ended, until their clients' caches are empty.
	shares  map[*share]struct{}
	wanted  wantedLeases
	serials uint64
	// news is closed and replaced when a term begins, and renewed when a share gets a lease.
	news, renewed chan struct{}
	trouble       error
	draining      bool
}

// New opens the proxy's port.
func New(config Config) (*Proxy, error) {
	if err := config.Check(); err != nil {
		return nil, err
	}
	config.complete()
	listener, err := net.Listen("tcp", config.Listen)
	if err != nil {
		return nil, fmt.Errorf("opening the proxy's port: %w", err)
	}
	p := &Proxy{
		config: config, listener: listen.Cap(listener, admission.MaxConnections), health: health.NewServer(),
		id: rand.Uint64() | 1, started: time.Now(), //nolint:gosec // It need only be unique.
		cache: cache.New[*entry](int(config.CacheBytes)), sessions: map[string]*session{}, shares: map[*share]struct{}{},
		news: make(chan struct{}), renewed: make(chan struct{}), trouble: errors.New("the cell has not answered yet"),
	}
	p.leases = lease.NewTable(&p.timers)
	home := config.link(slices.Concat(config.Cell, config.Standbys)...)
	home.Unlisted = p.hear
	if p.home, err = link.New(home); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	p.running, p.stop = context.WithCancel(context.Background())
	return p, nil
}

// Addr returns the address on which the proxy serves.
func (p *Proxy) Addr() string { return p.listener.Addr().String() }

// Ready returns nil if the proxy is in touch with the master and takes new sessions.
func (p *Proxy) Ready() error {
	if p.term.Load() == nil {
		p.mu.Lock()
		defer p.mu.Unlock()
		return p.trouble
	}
	if p.emergency.Load() {
		return errEmergency
	}
	return nil
}

// Sessions returns how many sessions the proxy answers for.
func (p *Proxy) Sessions() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.sessions)
}

// Serve runs the proxy until ctx ends.
func (p *Proxy) Serve(ctx context.Context) error {
	server := p.newServer()
	failed := make(chan error, 1)
	terms, endTerms := context.WithCancel(p.running)
	p.workers.Go(func() { failed <- server.Serve(p.listener) })
	p.workers.Go(func() { p.runTerms(terms) })
	p.workers.Go(func() { every(p.running, tickEvery, p.tick) })
	p.workers.Go(p.watchMemory)
	p.workers.Go(p.findParents)

	var err error
	select {
	case err = <-failed:
	case <-ctx.Done():
		p.drain()
	}
	endTerms()
	force := time.AfterFunc(stopTimeout, func() {
		p.listener.CloseConnections()
		server.Stop()
	})
	server.GracefulStop()
	force.Stop()
	p.stop()
	p.home.Close()
	p.workers.Wait()
	return err
}

// drain empties the clients' caches, so that no writer waits out the proxy's lease.
func (p *Proxy) drain() {
	p.do(func() {
		p.draining = true
		for s := range p.shares {
			s.end()
		}
	})
	ctx, drained := context.WithTimeout(p.running, drainTimeout)
	defer drained()
	every(ctx, tickEvery, func() {
		p.do(func() {
			if len(p.shares) == 0 {
				drained()
			}
		})
	})
}

// do runs one step on the proxy's sessions and cache, with the clock brought up to now.
func (p *Proxy) do(step func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.now = time.Since(p.started)
	p.timers.Fire(p.now)
	step()
	for w := p.leases.Ready(); w != nil; w = p.leases.Ready() {
		w.Retry()
	}
	for s := range p.shares {
		s.acknowledge()
	}
}

func (p *Proxy) tick() {
	p.do(func() {
		if t := p.term.Load(); t != nil {
			t.tick()
		}
		for s := range p.shares {
			s.tick()
		}
	})
}

// announce wakes those who wait on a channel of the proxy's, within do.
func announce(news *chan struct{}) {
	close(*news)
	*news = make(chan struct{})
}

func every(ctx context.Context, period time.Duration, work func()) {
	ticker := time.NewTicker(period)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			work()
		}
	}
}

func pause(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}
