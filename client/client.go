// Package client is the Go library for Chubby: small files, locks and events in
// a cell of replicas, with a consistent cache.
//
// Start with [New]. [Client.ReadFile], [Client.WriteFile] and [Client.Commit]
// work by path; [Client.Open] gives a [Handle], for locks, events and ephemeral
// nodes. Most programs need only a recipe, which hides outages: [Client.Elect],
// [Client.Register], [Client.Watch] or a [Guard].
//
// Everything is safe for concurrent use. Test errors with errors.Is and the
// kinds of package api, such as api.ErrNotFound. A change of master is only a
// delay: calls are retried and take effect once. A call gives up when its
// context ends, or when there has been no master for the grace period.
package client

import (
	"cmp"
	"context"
	"crypto/tls"
	"net"
	"strings"
	"sync"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/internal/hostport"
)

// NoCache is the [Config.CacheBytes] that turns the cache off.
const NoCache = -1

const (
	defaultCacheBytes  = 64 << 20
	defaultIdleTimeout = time.Minute
	// maxCells bounds the other cells that one client connects to.
	maxCells = 64
	// closeTimeout bounds Close's wait for a cell that does not answer.
	closeTimeout = 2 * time.Second
)

// Config configures a [Client]. The zero Config reaches a cell on this machine.
type Config struct {
	// Addresses are replicas of the local cell, or DNS names that list them.
	// The port may be left out. One is enough: the rest are learned from it.
	Addresses []string
	// Cells gives the addresses of other cells, for paths /ls/<name>/....
	Cells map[string][]string
	// CellDomain, if set, finds a cell that Cells does not list under the DNS
	// name <name>.<CellDomain>. Without it no path can make the client dial a
	// host of its own choosing.
	CellDomain string
	// Lease is from 2 s to 60 s. With zero the cell chooses: 12 s, or more
	// under load. If this process dies, its locks stay held, and writes to
	// what it had cached wait, for up to this long.
	Lease time.Duration
	// Grace is how long a session stays in jeopardy before it is given up. Zero means 45 s.
	Grace time.Duration
	// IdleTimeout is how long a session with no handles and no calls is kept.
	// The next call starts another. Zero means a minute.
	IdleTimeout time.Duration
	// CacheBytes bounds the cache for each cell. Zero means 64 MiB. A program
	// that reads a file once should use [NoCache].
	CacheBytes int
	// OnSession is told what happens to the client's sessions, on the
	// goroutine that also runs [OpenOptions.OnEvent].
	OnSession func(SessionEvent)
	// TLS, if set, returns the configuration of each connection as it is made,
	// so that a renewed certificate is used. [LoadTLS] makes one from files.
	TLS func() *tls.Config
	// Token names the caller, in place of a client certificate. It is sent to the local cell only.
	Token string
	// Dial, if set, makes every connection.
	Dial func(ctx context.Context, address string) (net.Conn, error)
}

// Client is a connection to the local cell, and to any other that a path names.
// It starts a session, in each partition, when it needs one. When a session expires its handles
// fail for good, and later calls on the Client start another.
type Client struct {
	config Config
	events dispatcher
	feeds  feeds
	local  *cell
	// acting is set in a client that [Client.For] has made.
	acting *acting

	mu     sync.RWMutex
	closed bool
	cells  map[string]*cell // by name; the local cell too, once its name is known
	// callers holds the clients that For has made.
	callers map[Credentials]*Client
}

// New returns a client, which connects in the background. It fails only on a bad Config.
func New(config Config) (*Client, error) {
	if err := api.CheckLease(config.Lease); err != nil {
		return nil, err
	}
	if config.Grace < 0 || config.IdleTimeout < 0 {
		return nil, api.Errorf(api.ErrInvalid, "the grace period and the idle timeout may not be negative")
	}
	if err := config.checkCells(); err != nil {
		return nil, err
	}
	if len(config.Addresses) == 0 {
		config.Addresses = []string{"127.0.0.1"}
	}
	config.Grace = cmp.Or(config.Grace, api.DefaultGrace)
	config.IdleTimeout = cmp.Or(config.IdleTimeout, defaultIdleTimeout)
	config.CacheBytes = cmp.Or(config.CacheBytes, defaultCacheBytes)
	c := &Client{config: config, cells: map[string]*cell{}}
	var err error
	if c.local, err = newCell(c, api.LocalCell, config.Addresses); err != nil {
		return nil, err
	}
	return c, nil
}

func (config *Config) checkCells() error {
	for name, addresses := range config.Cells {
		if err := api.CheckCellName(name); err != nil {
			return err
		}
		if len(addresses) == 0 || name == api.LocalCell {
			return api.Errorf(api.ErrInvalid, "cell %q in Cells needs addresses, and a name other than %q", name, api.LocalCell)
		}
		for _, address := range addresses {
			if _, err := hostport.Complete(address, api.DefaultPort); err != nil {
				return err
			}
		}
	}
	if config.CellDomain == "" {
		return nil
	}
	_, err := hostport.Complete("cell."+config.CellDomain, api.DefaultPort)
	return err
}

// Close ends the client's sessions, which closes their handles and frees their
// locks without lock-delay. It waits at most two seconds; a cell that has not
// heard by then lets the session expire.
func (c *Client) Close() {
	if c.acting != nil {
		return
	}
	c.mu.Lock()
	var closing sync.WaitGroup
	for _, other := range c.callers {
		closing.Go(other.local.endSessions)
	}
	cells := []*cell{c.local}
	for _, other := range c.cells {
		if other != c.local {
			cells = append(cells, other)
		}
	}
	c.closed = true
	c.mu.Unlock()

	for _, each := range cells {
		closing.Go(each.endSessions)
	}
	closing.Wait()
	for _, each := range cells {
		each.links.Close()
	}
}

// known routes a path without checking it, if its cell has been used before.
// That is enough to look in the cache, which holds only good paths.
func (c *Client) known(path string) (place, bool) {
	if rest, ok := strings.CutPrefix(path, api.Root); ok && (rest == "" || rest[0] == '/') {
		return place{c.local, path, rest}, true
	}
	after, ok := strings.CutPrefix(path, "/ls/")
	name, _, _ := strings.Cut(after, "/")
	c.mu.RLock()
	found := c.cells[name]
	c.mu.RUnlock()
	return place{found, path, after[len(name):]}, ok && found != nil
}

// route checks a path and finds its cell.
func (c *Client) route(ctx context.Context, path string) (place, error) {
	name, rest, err := api.SplitPath(path)
	if err != nil {
		return place{}, err
	}
	if p, ok := c.known(path); ok {
		return p, nil
	}
	addresses, listed := c.config.Cells[name] // None in a client that acts for another.
	if !listed {
		own, err := c.local.ownName(ctx)
		switch {
		case err != nil:
			return place{}, err
		case own == name:
			addresses = nil
		case c.config.CellDomain != "":
			addresses = []string{name + "." + c.config.CellDomain}
		default:
			return place{}, api.Errorf(api.ErrNotFound, "path %.100q: no cell %q is known; this one is %q, or /ls/local", path, name, own)
		}
	}
	found, err := c.addCell(name, addresses)
	return place{found, path, rest}, err
}

// addCell returns the cell of this name, which is the local one if it has no addresses.
func (c *Client) addCell(name string, addresses []string) (*cell, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case c.closed:
		return nil, errClientClosed
	case c.cells[name] != nil:
	case len(addresses) == 0:
		c.cells[name] = c.local
	case len(c.cells) >= maxCells:
		return nil, api.Errorf(api.ErrOverLimit, "a client connects to at most %d cells", maxCells)
	default:
		other, err := newCell(c, name, addresses)
		if err != nil {
			return nil, err
		}
		c.cells[name] = other
	}
	return c.cells[name], nil
}

var errClientClosed = api.Errorf(api.ErrClosed, "the client is closed")
