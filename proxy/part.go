package proxy

import (
	"context"
	"errors"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/metadata"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/internal/cache"
	"github.com/chubby/chubby/internal/lease"
	"github.com/chubby/chubby/internal/link"
	"github.com/chubby/chubby/internal/partition"
	"github.com/chubby/chubby/internal/timers"
)

var errUnanswered = errors.New("the cell has not answered yet")

// part is the proxy for one partition, which is the whole of most cells. Parts share no session and no entry.
type part struct {
	*Proxy
	index int
	// home is where calls are passed on, and where the master is told of sessions.
	home   *link.Link
	term   atomic.Pointer[term]
	routes atomic.Pointer[routes]
	// reading is held while a Changes stream is open.
	reading sync.Mutex

	mu     sync.Mutex
	timers timers.Queue
	leases *lease.Table
	cache  *cache.Cache[*entry]
	// now is the clock as of the start of do.
	now      time.Duration
	sessions map[string]*session
	changes  changes
	// shares has those too that have ended, until their clients' caches are empty.
	shares  map[*share]struct{}
	wanted  wantedLeases
	serials uint64
	// news is closed and replaced when a term begins, and renewed when a share gets a lease.
	news, renewed chan struct{}
	trouble       error
	draining      bool
}

func newPart(whole *Proxy, index int, home *link.Link, cacheBytes int) *part {
	p := &part{
		Proxy: whole, index: index, home: home,
		cache: cache.New[*entry](cacheBytes), sessions: map[string]*session{}, shares: map[*share]struct{}{},
		news: make(chan struct{}), renewed: make(chan struct{}), trouble: errUnanswered,
	}
	p.changes.init()
	p.leases = lease.NewTable(&p.timers)
	return p
}

// partFor returns the part that a call is for.
func (p *Proxy) partFor(ctx context.Context) (*part, error) {
	parts := p.parts()
	if parts == nil {
		return nil, errNoTerm
	}
	named := metadata.ValueFromIncomingContext(ctx, partition.Header)
	if len(named) == 0 {
		return parts[0], nil
	}
	index, err := strconv.Atoi(named[0])
	if err != nil || len(named) > 1 || index < 0 || index >= len(parts) {
		return nil, api.Errorf(api.ErrInvalid, "%s must be given once, as a number below %d", partition.Header, len(parts))
	}
	return parts[index], nil
}

// do runs one step on the proxy's sessions and cache, with the clock brought up to now.
func (p *part) do(step func()) {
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

func (p *part) tick() {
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
