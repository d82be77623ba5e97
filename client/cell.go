package client

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/internal/cache"
	"github.com/chubby/chubby/internal/link"
	"github.com/chubby/chubby/internal/partition"
)

// cell is a client's links to one cell.
type cell struct {
	client *Client
	name   string
	links  *link.Set
	budget *cache.Budget
	// made is nil until a call has needed the parts, and the cell has said how many it has.
	made atomic.Pointer[[]*part]

	making sync.Mutex
	over   bool
}

func newCell(c *Client, name string, addresses []string) (*cell, error) {
	config := link.Config{Addresses: addresses, Dial: c.config.Dial, TLS: c.config.TLS, Cell: name}
	if name == api.LocalCell {
		config.Token, config.Cell = c.config.Token, ""
	}
	links, err := link.NewSet(config)
	if err != nil {
		return nil, err
	}
	return &cell{client: c, name: name, links: links, budget: cache.NewBudget(c.config.CacheBytes)}, nil
}

// partsSoFar never waits, and may return nil.
func (c *cell) partsSoFar() []*part {
	if made := c.made.Load(); made != nil {
		return *made
	}
	return nil
}

// parts waits, for the grace period at most, until some server of the cell has answered.
func (c *cell) parts(ctx context.Context) ([]*part, error) {
	if parts := c.partsSoFar(); parts != nil {
		return parts, nil
	}
	links, err := c.links.Await(ctx, c.client.config.Grace)
	if err != nil {
		return nil, interrupted(ctx, err)
	}
	c.making.Lock()
	defer c.making.Unlock()
	if c.made.Load() == nil {
		parts := make([]*part, len(links))
		for index, l := range links {
			parts[index] = &part{cell: c, index: index, link: l, creating: make(chan struct{}, 1), closed: c.over}
		}
		c.made.Store(&parts)
	}
	return c.partsSoFar(), nil
}

// ownName returns the name that the cell gives itself.
func (c *cell) ownName(ctx context.Context) (string, error) {
	_, err := c.parts(ctx)
	return c.links.Cell(), err
}

// endSessions ends the current sessions, and allows no other.
func (c *cell) endSessions() {
	c.making.Lock()
	c.over = true
	c.making.Unlock()
	var ending sync.WaitGroup
	for _, p := range c.partsSoFar() {
		ending.Go(p.endSession)
	}
	ending.Wait()
}

func (c *cell) hasSession() bool {
	for _, p := range c.partsSoFar() {
		if s := p.session.Load(); s != nil && s.alive.Err() == nil {
			return true
		}
	}
	return false
}

// place is a node's cell and its path within that.
type place struct {
	cell *cell
	// path is as the caller spelled it, and rest is its part after /ls/<cell>.
	path, rest string
}

// wire returns the path to send.
func (p place) wire() string { return api.Root + p.rest }

// among returns the part that answers a read of this kind. Any call but a listing goes where a Stat does.
func (p place) among(parts []*part, kind cache.Kind) *part {
	if kind == cache.Listing {
		return parts[partition.OfChildren(p.rest, len(parts))]
	}
	return parts[partition.Of(p.rest, len(parts))]
}

func (p place) part(ctx context.Context, kind cache.Kind) (*part, error) {
	parts, err := p.cell.parts(ctx)
	if err != nil {
		return nil, err
	}
	return p.among(parts, kind), nil
}

// cacher returns the session whose cache may answer a read, or nil.
func (p place) cacher(kind cache.Kind) *session {
	switch parts := p.cell.partsSoFar(); len(parts) {
	case 0:
		return nil
	case 1:
		return parts[0].session.Load()
	default:
		return p.among(parts, kind).session.Load()
	}
}

// withSessionAt is withSession in the partition that holds a node.
func withSessionAt[R any](ctx context.Context, p place, call func(*session) (R, error)) (result R, err error) {
	home, err := p.part(ctx, cache.Stat)
	if err != nil {
		return result, err
	}
	return withSession(ctx, home, call)
}
