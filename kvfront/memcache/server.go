// Package memcache is the converter from memcached's text protocol to a cell.
// Its keys are those of the RESP converter's database 0. The protocol names no
// user, so every client has the rights of one principal. See docs/redis.md.
package memcache

import (
	"context"
	"crypto/tls"
	"log/slog"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/kvfront/internal/keyspace"
	"github.com/chubby/chubby/kvfront/internal/tcp"
)

// Config configures a [Server].
type Config struct {
	// Client reaches the cell. The caller closes it after Serve has returned.
	Client *client.Client
	// Listen is the host:port to serve on.
	Listen string
	// Token names the principal that every client acts as. Without one they
	// are callers with no credentials, and never have the converter's own rights.
	Token string
	// TLS, unless nil, is required of every client.
	TLS *tls.Config
	// Logger may be nil.
	Logger *slog.Logger
}

// Server serves memcached's text protocol for one cell.
type Server struct {
	client      *client.Client
	credentials client.Credentials
	tcp         *tcp.Server
	store       keyspace.Store
	failures    *prometheus.CounterVec

	hits, misses, stores atomic.Int64
}

// New opens the server's port.
func New(config Config) (*Server, error) {
	if config.Client == nil {
		return nil, api.Errorf(api.ErrInvalid, "the memcached converter needs a client")
	}
	listener, err := tcp.Listen(tcp.Config{Name: "memcache", Listen: config.Listen, TLS: config.TLS, Logger: config.Logger, Limits: tcp.DefaultLimits})
	if err != nil {
		return nil, err
	}
	return &Server{
		client:      config.Client,
		credentials: client.Credentials{Token: config.Token},
		tcp:         listener,
		failures: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "chubby_memcache_failures_total", Help: "Commands that the cell or a limit refused, by kind of error.",
		}, []string{"kind"}),
	}, nil
}

// Serve answers commands until ctx ends, and then lets those under way finish. Call it once.
func (s *Server) Serve(ctx context.Context) error {
	s.tcp.Serve(ctx, s.serve)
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
func (s *Server) Addr() string { return s.tcp.Addr() }

// Collectors returns the server's metrics.
func (s *Server) Collectors() []prometheus.Collector { return append(s.tcp.Collectors(), s.failures) }
