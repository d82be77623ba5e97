// Package proxy is the caching full proxy (§3.1). It speaks the Chubby protocol
// on both sides: it serves KeepAlives, reads, events and Follow itself, and passes
// every other call on. It keeps no durable state. docs/proxy.md says why that is safe.
package proxy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/health"

	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/admission"
	"github.com/chubby/chubby/internal/link"
	"github.com/chubby/chubby/internal/listen"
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

	links *link.Set
	// laidOut is closed once the cell has answered, and there is a part for each of its partitions.
	laidOut   chan struct{}
	allParts  atomic.Pointer[[]*part]
	emergency atomic.Bool
	feeds     feeds
	idlers    idlers
	counters  counters
	// reporting keeps the latest report of health the last.
	reporting sync.Mutex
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
		id: rand.Uint64() | 1, started: time.Now(), laidOut: make(chan struct{}), //nolint:gosec // It need only be unique.
	}
	home := config.link(slices.Concat(config.Cell, config.Standbys)...)
	home.Unlisted = func(index int, epoch uint64, update *chubbyv1.SessionUpdate) {
		if parts := p.parts(); parts != nil {
			parts[index].hear(epoch, update)
		}
	}
	if p.links, err = link.NewSet(home); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	p.running, p.stop = context.WithCancel(context.Background())
	return p, nil
}

// parts returns nil until the cell has answered.
func (p *Proxy) parts() []*part {
	if parts := p.allParts.Load(); parts != nil {
		return *parts
	}
	return nil
}

// Addr returns the address on which the proxy serves.
func (p *Proxy) Addr() string { return p.listener.Addr().String() }

func (p *Proxy) inTouch() bool {
	return slices.ContainsFunc(p.parts(), func(each *part) bool { return each.term.Load() != nil })
}

// Ready returns nil if the proxy is in touch with a master and takes new sessions.
func (p *Proxy) Ready() (err error) {
	switch parts := p.parts(); {
	case parts == nil:
		_, err = p.links.Await(p.running, 0)
		return cmp.Or(err, errUnanswered)
	case !p.inTouch():
		parts[0].do(func() { err = parts[0].trouble })
		return err
	case p.emergency.Load():
		return errEmergency
	}
	return nil
}

// Sessions returns how many sessions the proxy answers for.
func (p *Proxy) Sessions() int { return p.total(func(each *part) int { return len(each.sessions) }) }

// total adds up a figure that is read within each part's do.
func (p *Proxy) total(read func(*part) int) (sum int) {
	for _, each := range p.parts() {
		each.do(func() { sum += read(each) })
	}
	return sum
}

// Serve runs the proxy until ctx ends.
func (p *Proxy) Serve(ctx context.Context) error {
	server := p.newServer()
	failed := make(chan error, 1)
	terms, endTerms := context.WithCancel(p.running)
	p.workers.Go(func() { failed <- server.Serve(p.listener) })
	p.workers.Go(func() { p.layOut(terms) })
	p.workers.Go(p.watchMemory)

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
	p.links.Close()
	p.workers.Wait()
	return err
}

// layOut starts a part for each partition, whose terms last no longer than ctx.
func (p *Proxy) layOut(ctx context.Context) {
	links, err := p.links.Await(ctx, math.MaxInt64)
	if err != nil {
		return
	}
	parts := make([]*part, len(links))
	for index, home := range links {
		parts[index] = newPart(p, index, home, int(p.config.CacheBytes)/len(links))
	}
	p.allParts.Store(&parts)
	close(p.laidOut)
	for _, each := range parts {
		p.workers.Go(func() { each.runTerms(ctx) })
		p.workers.Go(func() { every(p.running, tickEvery, each.tick) })
		p.workers.Go(each.findParents)
	}
}

// drain empties the clients' caches, so that no writer waits out the proxy's lease.
func (p *Proxy) drain() {
	for _, each := range p.parts() {
		each.do(func() {
			each.draining = true
			for s := range each.shares {
				s.end()
			}
		})
	}
	ctx, drained := context.WithTimeout(p.running, drainTimeout)
	defer drained()
	every(ctx, tickEvery, func() {
		if p.total(func(each *part) int { return len(each.shares) }) == 0 {
			drained()
		}
	})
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
