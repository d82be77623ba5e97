package proxy

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"log/slog"
	"net"
	"slices"

	"github.com/chubby/chubby/internal/link"
)

// Defaults of a Config.
const (
	DefaultCacheBytes  = 256 << 20
	DefaultMemoryBytes = 2 << 30
)

// Config configures a Proxy.
type Config struct {
	// Listen is the address on which to serve the Chubby protocol.
	Listen string
	// TLS, if set, secures that port.
	TLS *tls.Config
	// Cell has the cell's replicas or else other proxies, the parents, over which paths are spread.
	Cell []string
	// Standbys are proxies that take over the share of a parent that has failed.
	Standbys []string
	// CellTLS, Token and Dial are as in a client's configuration. The principal must be in the ACL "proxies".
	CellTLS func() *tls.Config
	Token   string
	Dial    func(ctx context.Context, address string) (net.Conn, error)
	// CacheBytes bounds the cache. Past MemoryBytes the whole process is in emergency mode.
	CacheBytes, MemoryBytes int64
	Logger                  *slog.Logger

	// memoryInUse lets a test choose what is measured.
	memoryInUse func() int64
}

// Check refuses a Config that New would.
func (c Config) Check() error {
	c.complete()
	if c.CacheBytes < 0 || c.CacheBytes > c.MemoryBytes/2 {
		return fmt.Errorf("a cache of %d bytes must be positive and at most half of the memory limit of %d bytes", c.CacheBytes, c.MemoryBytes)
	}
	if len(c.Cell)+len(c.Standbys) > maxParents {
		return fmt.Errorf("a proxy has at most %d parents and standbys", maxParents)
	}
	for _, standby := range c.Standbys {
		if slices.Contains(c.Cell, standby) {
			return fmt.Errorf("%s is both a parent and a standby", standby)
		}
	}
	return nil
}

func (c *Config) complete() {
	c.CacheBytes, c.MemoryBytes = cmp.Or(c.CacheBytes, DefaultCacheBytes), cmp.Or(c.MemoryBytes, DefaultMemoryBytes)
	c.Logger = cmp.Or(c.Logger, slog.Default())
	if len(c.Cell) == 0 {
		c.Cell = []string{"127.0.0.1"}
	}
	if c.memoryInUse == nil {
		c.memoryInUse = memoryInUse
	}
}

func (c *Config) link(addresses ...string) link.Config {
	return link.Config{Addresses: addresses, Dial: c.Dial, TLS: c.CellTLS, Token: c.Token}
}
