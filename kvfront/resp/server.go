// Package resp is the converter from the Redis protocol, RESP2 and RESP3, to a
// cell. Keys are files, so any number of converters can run side by side.
// docs/redis.md lists the commands, and where they differ from Redis's.
package resp

import (
	"context"
	"crypto/tls"
	"log/slog"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/kvfront/internal/keyspace"
	"github.com/chubby/chubby/kvfront/internal/pubsub"
	"github.com/chubby/chubby/kvfront/internal/script"
	"github.com/chubby/chubby/kvfront/internal/tcp"
)

// limits are those that tests lower. docs/redis.md lists them all.
type limits struct {
	tcp.Limits
	scriptTime  time.Duration
	publishRate int
}

var defaultLimits = limits{tcp.DefaultLimits, script.DefaultTimeLimit, pubsub.DefaultRate}

// maxRunningScripts bounds the memory of all scripts. More wait.
const maxRunningScripts = 32

// Config configures a [Server].
type Config struct {
	// Client reaches the cell. The caller closes it after Serve has returned.
	Client *client.Client
	// Listen is the host:port to serve on.
	Listen string
	// TLS, unless nil, is required of every client.
	TLS *tls.Config
	// Logger may be nil.
	Logger *slog.Logger
}

// Server serves RESP for one cell.
type Server struct {
	client   *client.Client
	limits   limits
	tcp      *tcp.Server
	commands map[string]*command
	store    keyspace.Store
	hub      *pubsub.Hub
	locks    locks
	scripts  script.Cache
	running  chan struct{}
	failures *prometheus.CounterVec
}

// New opens the server's port.
func New(config Config) (*Server, error) { return newServer(config, defaultLimits) }

func newServer(config Config, limits limits) (*Server, error) {
	if config.Client == nil {
		return nil, api.Errorf(api.ErrInvalid, "the RESP converter needs a client")
	}
	listener, err := tcp.Listen(tcp.Config{Name: "resp", Listen: config.Listen, TLS: config.TLS, Logger: config.Logger, Limits: limits.Limits})
	if err != nil {
		return nil, err
	}
	return &Server{
		client:   config.Client,
		limits:   limits,
		tcp:      listener,
		commands: commandTable(),
		hub:      pubsub.New(limits.publishRate),
		locks:    locks{owners: map[api.Sequencer]*conn{}, holds: map[*conn]map[api.Sequencer]hold{}},
		running:  make(chan struct{}, maxRunningScripts),
		failures: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "chubby_resp_failures_total", Help: "Commands that the cell or a limit refused, by kind of error.",
		}, []string{"kind"}),
	}, nil
}

// Serve answers commands until ctx ends. It then lets those under way finish,
// and waits out the lock-delay of every lock that is still held. Call it once.
func (s *Server) Serve(ctx context.Context) error {
	s.tcp.Serve(ctx, s.serve)
	s.hub.Wait()
	s.locks.releasing.Wait()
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
