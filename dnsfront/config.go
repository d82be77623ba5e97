// Package dnsfront is the DNS bridge: an authoritative server for a cell's
// service names and imported zones. It follows both in memory, so no query
// reaches the cell, and it has each change before its writer is acknowledged.
package dnsfront

import (
	"cmp"
	"crypto/tls"
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/dnsfront/internal/authority"
	"github.com/chubby/chubby/internal/zone"
)

// The defaults of [Config].
const (
	DefaultDomain         = "chubby.internal"
	DefaultTTL            = 5 * time.Second
	DefaultMaxStale       = 24 * time.Hour
	DefaultMaxConnections = 1024
	DefaultIdleTimeout    = 10 * time.Second
)

// NoTTL is the [Config.TTL] that forbids resolvers to cache service names.
const NoTTL time.Duration = -1

// Config configures a [Server]. Zero values mean the defaults.
type Config struct {
	Client *client.Client
	// Listen is the IP address and port for UDP and TCP. [::] serves IPv4 as well.
	Listen string
	Logger *slog.Logger

	// Domain is the zone of the service names.
	Domain string
	// TTL is that of service names and of their absence, in whole seconds.
	TTL time.Duration
	// NameServers are the host names in that zone's NS records. The default is localhost.
	NameServers []string
	// Reverse is the networks in which instances get PTR records.
	Reverse []netip.Prefix
	// MaxStale is how long the last known data is served while the cell cannot be reached.
	MaxStale time.Duration

	// Secondaries are told of each change, and their hosts may transfer every zone.
	Secondaries []netip.AddrPort
	// Upstreams resolve outside names for clients in ForwardFor. Give both or neither.
	Upstreams  []netip.AddrPort
	ForwardFor []netip.Prefix

	// HTTPSListen, if set, is where DNS over HTTPS is served, with the certificate in TLS.
	HTTPSListen string
	TLS         *tls.Config

	// MaxConnections bounds TCP connections, and those for HTTPS likewise.
	MaxConnections int
	// IdleTimeout is how long a connection has to send a query or take a reply.
	IdleTimeout time.Duration
}

// complete fills in the defaults and refuses what cannot work.
func (c *Config) complete() error {
	c.Logger = cmp.Or(c.Logger, slog.Default())
	c.Domain = cmp.Or(c.Domain, DefaultDomain)
	c.MaxStale = cmp.Or(c.MaxStale, DefaultMaxStale)
	c.MaxConnections = cmp.Or(c.MaxConnections, DefaultMaxConnections)
	c.IdleTimeout = cmp.Or(c.IdleTimeout, DefaultIdleTimeout)
	if c.TTL = cmp.Or(c.TTL, DefaultTTL); c.TTL == NoTTL {
		c.TTL = 0
	}
	if len(c.NameServers) == 0 {
		c.NameServers = []string{"localhost"}
	}
	unusable := func(server netip.AddrPort) bool {
		return !server.IsValid() || server.Port() == 0 || server.Addr().IsUnspecified()
	}
	switch {
	case c.Client == nil:
		return invalid("the DNS bridge needs a client")
	case c.TTL < 0 || c.TTL%time.Second != 0 || c.TTL/time.Second > zone.MaxTTL:
		return invalid("the TTL %v is not a whole number of seconds from 0 to %d", c.TTL, zone.MaxTTL)
	case c.MaxStale < 0 || c.MaxConnections < 0 || c.IdleTimeout < 0:
		return invalid("the DNS bridge's limits cannot be negative")
	case (len(c.Upstreams) == 0) != (len(c.ForwardFor) == 0):
		return invalid("forwarding needs both upstreams and the client networks that may use them")
	case slices.ContainsFunc(slices.Concat(c.Upstreams, c.Secondaries), unusable):
		return invalid("an upstream or a secondary needs the IP address of one host, and a port")
	case slices.ContainsFunc(slices.Concat(c.Reverse, c.ForwardFor), func(p netip.Prefix) bool { return !p.IsValid() || p.Addr().Is4In6() }):
		return invalid("a network must look like 192.0.2.0/24 or 2001:db8::/32")
	case (c.HTTPSListen == "") != (c.TLS == nil):
		return invalid("DNS over HTTPS needs both an address and a certificate")
	}
	return nil
}

func invalid(format string, args ...any) error { return api.Errorf(api.ErrInvalid, format, args...) }

func (c *Config) authority() (authority.Config, error) {
	domain, err := zone.ParseName(c.Domain)
	if err != nil {
		return authority.Config{}, err
	}
	result := authority.Config{Domain: domain.Lower(), TTL: uint32(c.TTL / time.Second), Reverse: slices.Clone(c.Reverse)}
	if authority.IsReverse(result.Domain) {
		return result, invalid("the domain %v would overlap the names of reverse look-ups", domain)
	}
	for _, text := range c.NameServers {
		server, err := zone.ParseName(text)
		if err != nil {
			return result, err
		}
		if server = server.Lower(); !slices.Contains(result.NameServers, server) {
			result.NameServers = append(result.NameServers, server)
		}
	}
	return result, nil
}
