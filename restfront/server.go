// Package restfront is the converter from HTTP and JSON to a cell. It keeps no
// state but its client's consistent cache: sessions, locks and idempotency keys
// are the cell's, so any number can run side by side.
// docs/rest.md describes the routes.
package restfront

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"time"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
)

// limits bounds all that a caller can make the server hold. docs/rest.md lists them.
type limits struct {
	connections int
	// bodies bounds the requests whose body is in memory.
	bodies int
	// polls bounds the long polls, and polledFiles the different files that they wait on.
	polls, polledFiles int
	// keepAlives, waiters and streams bound the keepalives, the waits for locks and the event streams.
	keepAlives, waiters, streams int
	// transfer bounds the sending of a request, and again of its response.
	transfer time.Duration
	// call bounds one wait for the cell. It is longer than a default lease,
	// which a write may have to wait out when a client died while caching.
	call time.Duration
}

var defaultLimits = limits{
	connections: 10000, bodies: 1024, polls: 8192, polledFiles: 1024,
	keepAlives: 8192, waiters: 4096, streams: 1024,
	transfer: 10 * time.Second, call: 20 * time.Second,
}

const (
	// maxHeaderBytes has room for the longest path and sequencer, both fully escaped.
	maxHeaderBytes = 32 << 10
	idleTimeout    = 2 * time.Minute
	// drainTimeout is how long requests under way get at shutdown.
	drainTimeout = 5 * time.Second
)

// Config configures a [Server].
type Config struct {
	// Client reaches the cell, as a principal in the ACL "proxies". The caller
	// closes it after Serve has returned.
	Client *client.Client
	// Listen is the host:port to serve on.
	Listen string
	// TLS, if set, is for the port. A client certificate that it verifies names the caller.
	TLS *tls.Config
	// Hosts are the names that a request's Host header may have, beside
	// localhost and IP addresses.
	Hosts []string
	// Domain is the DNS zone of the service names, which the console shows.
	Domain string
	// Logger may be nil.
	Logger *slog.Logger
}

// Server serves REST for one cell.
type Server struct {
	client                       *client.Client
	logger                       *slog.Logger
	limits                       limits
	listener                     net.Listener
	http                         http.Server
	bodies                       quota
	polls                        quota
	watches                      watches
	small                        smallDirectories
	requests                     *prometheus.CounterVec
	routes                       []route
	gateway                      *runtime.ServeMux
	domain                       string
	keepAlives, waiters, streams quota
	renewals                     renewals
	// stopping ends when shutdown begins.
	stopping context.Context
	stop     context.CancelFunc
}

var errStopping = api.Errorf(api.ErrUnavailable, "this converter is stopping; ask another")

// New opens the server's port.
func New(config Config) (*Server, error) { return newServer(config, defaultLimits) }

func newServer(config Config, limits limits) (*Server, error) {
	if config.Client == nil {
		return nil, api.Errorf(api.ErrInvalid, "the REST converter needs a client")
	}
	s := &Server{
		client:     config.Client,
		logger:     cmp.Or(config.Logger, slog.New(slog.DiscardHandler)),
		limits:     limits,
		bodies:     newQuota(limits.bodies, "requests with a body"),
		polls:      newQuota(limits.polls, "long polls"),
		watches:    watches{files: newQuota(limits.polledFiles, "files with a long poll"), byKey: map[watchKey]*watch{}},
		domain:     config.Domain,
		keepAlives: newQuota(limits.keepAlives, "keepalives"),
		waiters:    newQuota(limits.waiters, "requests that wait for a lock"),
		streams:    newQuota(limits.streams, "event streams"),
		renewals:   renewals{bySession: map[target]*renewal{}},
		requests: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "chubby_rest_requests_total", Help: "REST requests answered, by method and status code.",
		}, []string{"method", "code"}),
	}
	s.stopping, s.stop = context.WithCancel(context.Background())
	s.routes = slices.Concat(s.ownRoutes(), gatewayRoutes(), consoleRoutes())
	var err error
	if s.gateway, err = s.newGateway(); err != nil {
		return nil, err
	}
	s.http = http.Server{
		Handler:           counted(s.requests, s.guard(config.Hosts, http.HandlerFunc(s.dispatch))),
		ReadHeaderTimeout: limits.transfer,
		ReadTimeout:       limits.transfer,
		WriteTimeout:      2*limits.transfer + maxWait + 2*limits.call, // Shortened once there is an answer to send.
		IdleTimeout:       idleTimeout,
		MaxHeaderBytes:    maxHeaderBytes,
		ErrorLog:          slog.NewLogLogger(s.logger.Handler(), slog.LevelWarn),
	}
	listener, err := net.Listen("tcp", config.Listen)
	if err != nil {
		return nil, fmt.Errorf("opening the REST port: %w", err)
	}
	s.listener = &cappedListener{listener, newQuota(limits.connections, "connections")}
	if config.TLS != nil {
		s.listener = tls.NewListener(s.listener, config.TLS)
	}
	return s, nil
}

// Serve answers requests until ctx ends, and then lets those under way finish. Call it once.
func (s *Server) Serve(ctx context.Context) error {
	ended := make(chan error, 1)
	go func() { ended <- s.http.Serve(s.listener) }()
	select {
	case err := <-ended:
		return errors.Join(err, s.http.Close())
	case <-ctx.Done():
	}
	s.stop()
	drain, cancel := context.WithTimeout(context.WithoutCancel(ctx), drainTimeout)
	defer cancel()
	if s.http.Shutdown(drain) != nil {
		_ = s.http.Close() // Whoever is still connected has had their time.
	}
	if err := <-ended; !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}

// Ready returns nil while the server is in touch with the cell's master.
func (s *Server) Ready() error {
	if !s.client.Connected() {
		return api.Errorf(api.ErrUnavailable, "not in touch with the cell's master")
	}
	return nil
}

// Addr returns the host:port that the server listens on.
func (s *Server) Addr() string { return s.listener.Addr().String() }

// Collectors returns the server's metrics.
func (s *Server) Collectors() []prometheus.Collector { return []prometheus.Collector{s.requests} }
