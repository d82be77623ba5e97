package naming

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/internal/hostport"
)

const (
	// DefaultPort is where name servers listen.
	DefaultPort = 7403
	// MaxLookupNames is the most names in one call to a name server.
	// [Client.LookupAll] takes any number.
	MaxLookupNames = 1000

	defaultCacheBytes = 32 << 20
	defaultPatience   = 10 * time.Second
	// maxFetches bounds the different names that a client's callers wait for.
	maxFetches = 65536
)

// Config configures a Client. The zero Config reaches a name server on this machine.
type Config struct {
	// Addresses are name servers of one cell. The port may be left out. The
	// client starts with any one, and moves on when that fails or is stale.
	Addresses []string
	// CacheBytes bounds the cache. Zero means 32 MiB.
	CacheBytes int
	// Patience is how long a lookup that has no last known answer goes on
	// while no name server can be reached. Zero means 10 s.
	Patience time.Duration
	// TLS, if set, returns the configuration of each connection, as client.LoadTLS makes it.
	TLS func() *tls.Config
	// Dial, if set, makes every connection.
	Dial func(ctx context.Context, address string) (net.Conn, error)
}

// Answer is the outcome for one name.
type Answer struct {
	Result
	// Err is api.ErrNotFound if there is no such name. Stale applies to that too.
	Err error
}

// Client looks names up at a name server and caches the answers, absences
// included. The server tells it of each change, so an answer has no time to
// live: it is behind the cell by about one network delay. It puts no load on
// the cell, and delays no writer. It is safe for concurrent use.
type Client struct {
	config Config
	// closed ends with Close, and done once every connection has.
	closed context.Context
	close  context.CancelFunc
	done   chan struct{}
	// queued wakes the goroutine that sends.
	queued chan struct{}

	mu      sync.Mutex
	cache   *cache
	fetches map[string]*fetch
	// queue has the fetches that are yet to be sent, and sent those of the one request under way.
	queue, sent []*fetch
	// server is nil between connections.
	server *connection
	stale  bool
	// outage is set from when every address has failed until one answers.
	outage error
	// moved is closed, and replaced, when server or outage is set.
	moved   chan struct{}
	watches int
}

// NewClient returns a client, which connects in the background. It fails only on a bad Config.
func NewClient(config Config) (*Client, error) {
	if config.CacheBytes < 0 || config.Patience < 0 {
		return nil, invalid("CacheBytes and Patience may not be negative")
	}
	config.Patience = cmp.Or(config.Patience, defaultPatience)
	if config.Addresses = slices.Clone(config.Addresses); len(config.Addresses) == 0 {
		config.Addresses = []string{"127.0.0.1"}
	}
	for i, address := range config.Addresses {
		var err error
		if config.Addresses[i], err = hostport.Complete(address, DefaultPort); err != nil {
			return nil, err
		}
	}
	c := &Client{
		config:  config,
		done:    make(chan struct{}),
		queued:  make(chan struct{}, 1),
		cache:   newCache(cmp.Or(config.CacheBytes, defaultCacheBytes)),
		fetches: map[string]*fetch{},
		moved:   make(chan struct{}),
	}
	c.closed, c.close = context.WithCancel(context.Background())
	go c.run()
	return c, nil
}

// Close ends the client's connection. Its calls then fail with api.ErrClosed.
func (c *Client) Close() {
	c.close()
	<-c.done
}

func errClosed() error { return api.Errorf(api.ErrClosed, "the name client is closed") }

// Lookup returns what a name stands for, or api.ErrNotFound. The result is the
// caller's to change. A miss also fetches about a hundred of an instance's
// siblings, and misses at the same time share one request.
//
// When no name server can be reached, the result is the last known, marked
// Stale. If there is none, the error is api.ErrUnavailable.
func (c *Client) Lookup(ctx context.Context, name string) (Result, error) {
	answer, f := c.start(name)
	if f != nil {
		raise(c.queued)
		answer = c.await(ctx, f)
	}
	return answer.Result, answer.Err
}

// LookupAll is Lookup for many names, in as few requests as it can. It returns
// one answer for each name, in order.
func (c *Client) LookupAll(ctx context.Context, names []string) []Answer {
	answers := make([]Answer, 0, len(names))
	for part := range slices.Chunk(names, MaxLookupNames) {
		first, fetches := len(answers), make([]*fetch, len(part))
		for i, name := range part {
			var answer Answer
			answer, fetches[i] = c.start(name)
			answers = append(answers, answer)
		}
		raise(c.queued)
		for i, f := range fetches {
			if f != nil {
				answers[first+i] = c.await(ctx, f)
			}
		}
	}
	return answers
}

// start returns the answer for a name, or else the fetch to wait for.
func (c *Client) start(name string) (Answer, *fetch) {
	name, err := Canonical(name)
	if err != nil {
		return Answer{Err: err}, nil
	}
	if c.closed.Err() != nil {
		return failed(name, errClosed()), nil
	}
	c.mu.Lock()
	entry, known, holds := c.cache.get(name)
	if holds || known && c.outage != nil {
		stale := !holds || c.stale
		c.mu.Unlock()
		return entry.answer(name, stale), nil
	}
	defer c.mu.Unlock()
	f := c.fetches[name]
	if f == nil {
		if len(c.fetches) >= maxFetches {
			return failed(name, api.Errorf(api.ErrOverLimit, "the limit of %d names are being looked up already", maxFetches)), nil
		}
		f = &fetch{name: name, began: time.Now(), done: make(chan struct{})}
		c.fetches[name] = f
		c.queue = append(c.queue, f)
	}
	return Answer{}, f
}

func failed(name string, err error) Answer { return Answer{Result{Name: name}, err} }

func (c *Client) await(ctx context.Context, f *fetch) Answer {
	select {
	case <-f.done:
	case <-ctx.Done():
	case <-c.closed.Done():
		return failed(f.name, errClosed())
	}
	select {
	case <-f.done:
		if f.err != nil {
			return failed(f.name, f.err)
		}
		return f.entry.answer(f.name, f.stale)
	default:
		return c.giveUp(f.name, ctx.Err())
	}
}

// giveUp returns the best answer that there is when the caller's context has ended.
func (c *Client) giveUp(name string, cause error) Answer {
	c.mu.Lock()
	entry, known, _ := c.cache.get(name)
	outage := c.outage
	c.mu.Unlock()
	switch {
	case errors.Is(cause, context.Canceled):
		return failed(name, api.Errorf(api.ErrCanceled, "looking up %q: %w", name, cause))
	case known:
		return entry.answer(name, true)
	case outage != nil:
		return failed(name, api.Errorf(api.ErrUnavailable, "%s: %w", outage.Error(), cause))
	}
	return failed(name, api.Errorf(api.ErrUnavailable, "no answer for %q from the name servers %v: %w", name, c.config.Addresses, cause))
}
