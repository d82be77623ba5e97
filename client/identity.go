package client

import (
	"context"
	"crypto/tls"
	"log/slog"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/identity"
	"github.com/chubby/chubby/internal/link"
	"github.com/chubby/chubby/internal/tlsfiles"
)

// maxCallers bounds the callers that one client acts for at a time.
const maxCallers = 1024

// LoadTLS returns a [Config.TLS] from PEM files, which are read again when they
// change. Without caFile the system's authorities are trusted. certFile and
// keyFile, the client's certificate, may both be empty.
func LoadTLS(caFile, certFile, keyFile string) (func() *tls.Config, error) {
	source, err := tlsfiles.Open(tlsfiles.Files{CA: caFile, Cert: certFile, Key: keyFile}, slog.Default())
	if err != nil {
		return nil, api.Errorf(api.ErrInvalid, "%w", err)
	}
	return source.Client, nil
}

// Principal returns the name by which the local cell knows the caller.
func (c *Client) Principal(ctx context.Context) (string, error) {
	r, err := inquireAny(ctx, c.local, func(m *link.Master) (*chubbyv1.IdentifyResponse, error) {
		return m.Identify(ctx, &chubbyv1.IdentifyRequest{})
	})
	return r.GetPrincipal(), err
}

// Credentials are what a converter's caller has shown: a Token, the common name
// of a verified client Certificate, or neither.
type Credentials = identity.Credentials

// acting is what a client that acts for another caller has beside an ordinary one.
type acting struct{ shown Credentials }

type masterFor struct{ own, acting *link.Master }

// actingOn returns the same for the same master, so that the caller's followers can share a stream.
func (p *part) actingOn(m *link.Master) *link.Master {
	last := p.lastActing.Load()
	if last == nil || last.own != m {
		last = &masterFor{m, m.For(p.client.acting.shown)}
		p.lastActing.Store(last)
	}
	return last.acting
}

// For returns a client of the local cell with another caller's rights, for a
// converter, whose own principal must be in the ACL "proxies". It has a session
// and a cache of its own, on this client's connections and within its
// CacheBytes, and is closed only with it.
//
// Call For for each request: for a known caller it is one look in a map. A
// changed ACL or a removed user applies to the next call, cached or not.
func (c *Client) For(ctx context.Context, shown Credentials) (*Client, error) {
	if c.acting != nil {
		return nil, api.Errorf(api.ErrInvalid, "this client already acts for another caller")
	}
	c.mu.RLock()
	known := c.callers[shown]
	c.mu.RUnlock()
	if known != nil {
		return known, nil
	}
	if err := identity.CheckToken(shown.Token); err != nil {
		return nil, err
	}
	other := &Client{config: c.config, cells: map[string]*cell{}, acting: &acting{shown: shown}}
	other.config.Cells, other.config.CellDomain, other.config.OnSession = nil, "", nil
	other.local = &cell{client: other, name: api.LocalCell, links: c.local.links, budget: c.local.budget}
	// Asked first, so that bad tokens take no place.
	if _, err := other.Principal(ctx); err != nil {
		return nil, err
	}
	return c.addCaller(other)
}

func (c *Client) addCaller(other *Client) (*Client, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return nil, errClientClosed
	}
	if known := c.callers[other.acting.shown]; known != nil {
		return known, nil
	}
	if c.callers == nil {
		c.callers = map[Credentials]*Client{}
	}
	if len(c.callers) >= maxCallers {
		for shown, idle := range c.callers {
			if !idle.local.hasSession() {
				delete(c.callers, shown)
			}
		}
	}
	if len(c.callers) >= maxCallers {
		err := api.Errorf(api.ErrOverLimit, "a converter acts for at most %d different callers at a time; retry when one has been idle for %v", maxCallers, c.config.IdleTimeout)
		err.RetryAfter = c.config.IdleTimeout
		return nil, err
	}
	c.callers[other.acting.shown] = other
	return other, nil
}
