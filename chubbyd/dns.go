package main

import (
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/chubby/chubby/chubbyd/internal/settings"
	"github.com/chubby/chubby/dnsfront"
	"github.com/chubby/chubby/internal/tlsfiles"
	"github.com/chubby/chubby/internal/zone"
)

// standardDNSPort is that of an upstream or a secondary given without one.
const standardDNSPort = 53

func dnsConverter() converter {
	return converter{
		name: "dns", serves: "DNS", port: 7453, public: true, define: defineDNS,
		together: [][2]string{{"upstreams", "forward-for"}, {"doh-cert", "doh-key"}},
	}
}

func defineDNS(flags *pflag.FlagSet) func(wiring) (server, error) {
	var (
		domain      = settings.Value(flags, "domain", dnsfront.DefaultDomain, "the DNS `ZONE` of the service names", parseDomainName)
		ttl         = settings.Value(flags, "ttl", dnsfront.DefaultTTL.String(), "how long resolvers may cache a service name or its absence: a `DURATION` in whole seconds, or 0", parseTTL)
		nameServers = settings.List(flags, "name-servers", "the host `NAME,...` in that zone's NS records (default localhost)", parseDomainName)
		reverse     = settings.List(flags, "reverse", "the `NETWORK,...` in which instances get PTR records", parseNetwork)
		maxStale    = settings.Value(flags, "max-stale", "24h", "the `DURATION` for which DNS serves the last known names while the cell is out of reach", parseDNSDuration)
		secondaries = settings.List(flags, "secondaries", "the DNS servers, as `IP[:PORT],...`, that may transfer zones and are told of changes", parseDNSServer)
		upstreams   = settings.List(flags, "upstreams", "the resolvers, as `IP[:PORT],...`, to which outside names are forwarded (default none)", parseDNSServer)
		forwardFor  = settings.List(flags, "forward-for", "the client `NETWORK,...` whose outside names are forwarded", parseNetwork)
		httpsPort   = portFlag(flags, "doh-port", 7443, "DNS over HTTPS, which is opened only with --doh-cert")
		certificate = settings.Value(flags, "doh-cert", "", "the PEM `FILE` of the certificate chain for DNS over HTTPS", parsePath)
		key         = settings.Value(flags, "doh-key", "", "the PEM `FILE` of that certificate's key", parsePath)
		connections = settings.Value(flags, "dns-max-connections", strconv.Itoa(dnsfront.DefaultMaxConnections), "the `NUMBER` of TCP connections that DNS keeps at once", parseConnectionCount)
		idle        = settings.Value(flags, "dns-idle-timeout", dnsfront.DefaultIdleTimeout.String(), "the `DURATION` in which a DNS connection must send a query or take a reply", parseDNSDuration)
	)
	return func(w wiring) (server, error) {
		config := dnsfront.Config{
			Client: w.client, Listen: w.listen, Logger: w.logger,
			Domain: *domain, TTL: *ttl, NameServers: *nameServers, Reverse: *reverse, MaxStale: *maxStale,
			Secondaries: *secondaries, Upstreams: *upstreams, ForwardFor: *forwardFor,
			MaxConnections: *connections, IdleTimeout: *idle,
		}
		if *certificate != "" {
			source, err := tlsfiles.Open(tlsfiles.Files{Cert: *certificate, Key: *key}, w.logger)
			if err != nil {
				return nil, fmt.Errorf("reading --doh-cert and --doh-key: %w", err)
			}
			config.HTTPSListen = w.process.address(*httpsPort)
			config.TLS = source.Server("h2", "http/1.1")
		}
		return dnsfront.New(config)
	}
}

func parseDomainName(text string) (string, error) {
	_, err := zone.ParseName(text)
	return text, err
}

// parseTTL takes a bare number as seconds, as zone files do.
func parseTTL(text string) (time.Duration, error) {
	ttl, err := time.ParseDuration(text)
	if err != nil {
		ttl, err = time.ParseDuration(text + "s")
	}
	switch {
	case err != nil || ttl < 0 || ttl%time.Second != 0 || ttl/time.Second > zone.MaxTTL:
		return 0, errors.New("expected a whole number of seconds, such as 0, 30 or 5m")
	case ttl == 0:
		return dnsfront.NoTTL, nil
	}
	return ttl, nil
}

func parseDNSDuration(text string) (time.Duration, error) {
	duration, err := time.ParseDuration(text)
	if err != nil || duration <= 0 {
		return 0, errors.New("expected a duration above zero, such as 30s or 24h")
	}
	return duration, nil
}

func parseConnectionCount(text string) (int, error) {
	count, err := strconv.Atoi(text)
	if err != nil || count <= 0 {
		return 0, errors.New("expected a whole number above zero")
	}
	return count, nil
}

// parseNetwork takes a bare address as a network of one.
func parseNetwork(text string) (netip.Prefix, error) {
	if address, err := parseHost(text); err == nil {
		return address.Prefix(address.BitLen())
	}
	network, err := netip.ParsePrefix(text)
	if err != nil || network.Addr().Is4In6() {
		return network, errors.New("expected a network such as 192.0.2.0/24 or 2001:db8::/32")
	}
	return network.Masked(), nil
}

func parseDNSServer(text string) (netip.AddrPort, error) {
	server, err := netip.ParseAddrPort(text)
	if err != nil {
		address, _ := netip.ParseAddr(strings.TrimSuffix(strings.TrimPrefix(text, "["), "]"))
		server = netip.AddrPortFrom(address, standardDNSPort)
	}
	address := server.Addr().Unmap()
	if !address.IsValid() || address.IsUnspecified() || server.Port() == 0 {
		return server, errors.New("expected the IP address of one host and perhaps a port, such as 192.0.2.53 or [2001:db8::53]:5353")
	}
	return netip.AddrPortFrom(address, server.Port()), nil
}
