package dnsfront

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/dnsfront/internal/authority"
	"github.com/chubby/chubby/dnsfront/internal/forward"
	"github.com/chubby/chubby/dnsfront/internal/tcp"
	"github.com/chubby/chubby/dnsfront/internal/udp"
)

const (
	// maxForwards is the most queries that wait for an upstream at once.
	maxForwards = 512
	// maxTransfers is the most zone transfers at once.
	maxTransfers = 8
	// portTries is how often port 0 is tried for a number that is free for both TCP and UDP.
	portTries = 20
)

// Server is a DNS bridge.
type Server struct {
	config    Config
	store     *authority.Store
	freshness *freshness
	notifier  *notifier
	upstreams *forward.Upstreams
	metrics   metrics

	address netip.AddrPort
	udp     *udp.Server
	tcp     net.Listener
	https   net.Listener // nil without DNS over HTTPS

	forwards, transfers slots
	// tasks is every goroutine that Serve waits for.
	tasks sync.WaitGroup
}

// slots bounds how many of something are under way.
type slots chan struct{}

func (s slots) take() bool {
	select {
	case s <- struct{}{}:
		return true
	default:
		return false
	}
}

func (s slots) release() { <-s }

// New checks the configuration and binds the ports. Serve must be called to free them.
func New(config Config) (*Server, error) {
	if err := config.complete(); err != nil {
		return nil, err
	}
	zones, err := config.authority()
	if err != nil {
		return nil, err
	}
	s := &Server{
		config:    config,
		store:     authority.New(zones),
		upstreams: &forward.Upstreams{Servers: config.Upstreams},
		forwards:  make(slots, maxForwards),
		transfers: make(slots, maxTransfers),
	}
	s.freshness = &freshness{store: s.store, logger: config.Logger, maxStale: config.MaxStale}
	if err := s.listen(); err != nil {
		return nil, err
	}
	s.notifier = newNotifier(s)
	return s, nil
}

func (s *Server) listen() error {
	address, err := netip.ParseAddrPort(s.config.Listen)
	if err != nil {
		return invalid("the address for DNS, %q, is not IP:PORT", s.config.Listen)
	}
	if slices.Contains(s.config.Upstreams, address) {
		return invalid("the upstream %v is this bridge itself", address)
	}
	if s.config.HTTPSListen != "" {
		if s.https, err = net.Listen("tcp", s.config.HTTPSListen); err != nil {
			return fmt.Errorf("opening the port for DNS over HTTPS: %w", err)
		}
	}
	for range portTries {
		if err = s.bind(address); err == nil || address.Port() != 0 {
			break
		}
	}
	if err == nil {
		return nil
	}
	if s.https != nil {
		_ = s.https.Close()
	}
	return fmt.Errorf("opening the DNS port: %w", err)
}

// bind takes TCP first. The UDP sockets share their port, so they would not notice a second bridge.
func (s *Server) bind(address netip.AddrPort) error {
	network := "tcp"
	if address.Addr().Is4() {
		network = "tcp4"
	}
	listener, err := net.ListenTCP(network, net.TCPAddrFromAddrPort(address))
	if err != nil {
		return err
	}
	s.tcp, s.address = listener, netip.AddrPortFrom(address.Addr(), listener.Addr().(*net.TCPAddr).AddrPort().Port())
	if s.udp, err = udp.Listen(s.address); err != nil {
		_ = listener.Close()
	}
	return err
}

// Addr returns the address of UDP and TCP.
func (s *Server) Addr() string { return s.address.String() }

// HTTPSAddr returns the address of DNS over HTTPS, or "".
func (s *Server) HTTPSAddr() string {
	if s.https == nil {
		return ""
	}
	return s.https.Addr().String()
}

// Ready returns nil while queries get answers. That includes stale answers:
// an outage of the cell must not take every bridge out of service with it.
func (s *Server) Ready() error {
	switch s.store.Condition() {
	case authority.Loading:
		return api.Errorf(api.ErrUnavailable, "the names have not been loaded from the cell yet")
	case authority.Expired:
		return api.Errorf(api.ErrUnavailable, "the names are too stale to serve: the cell has been out of reach for over %v", s.config.MaxStale)
	}
	return nil
}

// Serve answers queries until ctx ends, and then returns nil. No outage of the cell makes it return.
func (s *Server) Serve(ctx context.Context) error {
	running, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	run := func(task func(context.Context) error) {
		s.tasks.Go(func() { stop(task(running)) })
	}
	run(s.followNames)
	run(s.followZones)
	run(func(ctx context.Context) error {
		return s.udp.Serve(ctx, func() udp.Handler { return s.newResponder(ctx).serveUDP })
	})
	s.tasks.Go(func() {
		tcp.Serve(running, tcp.Limit(s.tcp, s.config.MaxConnections), s.config.IdleTimeout, func(client netip.Addr) tcp.Handler {
			return s.newResponder(running).tcpHandler(client)
		})
	})
	if s.https != nil {
		run(s.serveHTTPS)
	}
	s.notifier.start(running)
	s.tasks.Wait()
	s.freshness.stop()
	if err := context.Cause(running); ctx.Err() == nil && !errors.Is(err, context.Canceled) {
		return err
	}
	return nil
}
