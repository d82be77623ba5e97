// Package namefront is the light name-lookup converter for programs (§4.3). It
// serves chubby.v1.Names over gRPC from a copy of /ls/local/names in memory, so
// no lookup reaches the cell and its clients need no session.
package namefront

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"log/slog"
	"net"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/reflection"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/client/naming"
	"github.com/chubby/chubby/internal/listen"
)

const (
	// maxRequestBytes has room for a thousand names of the greatest length.
	maxRequestBytes       = 512 << 10
	maxHeaderBytes        = 16 << 10
	maxCallsPerConnection = 2048
	handshakeTimeout      = 20 * time.Second
	// A connection that has been silent for pingAfter, and then for pingTimeout, is closed.
	pingAfter   = 30 * time.Second
	pingTimeout = 20 * time.Second
	// drainTimeout is how long calls under way may delay a shutdown.
	drainTimeout = time.Second
)

// limits are the bounds that tests must lower in order to reach them.
type limits struct {
	connections int
	// streams counts Watch and Cache calls together.
	streams int
	// backlog is how many changed names wait for one stream.
	backlog int
	// streamTopics and topics bound the names that one stream, and all together, listen to.
	streamTopics, topics int
}

var defaultLimits = limits{connections: 16384, streams: 65536, backlog: 4096, streamTopics: 65536, topics: 4 << 20}

// Config configures a Server.
type Config struct {
	// Client reaches the cell. The server does not close it.
	Client *client.Client
	// Listen is host:port. Empty means 127.0.0.1:7403.
	Listen string
	// TLS, if set, is for the port. Callers show no credentials: each may read
	// every name that Client may.
	TLS *tls.Config
	// Logger is told of skipped files and of losing the cell. Nil means slog.Default.
	Logger *slog.Logger
}

// Server is one name-lookup converter. Any number can run side by side.
type Server struct {
	client    *client.Client
	logger    *slog.Logger
	listener  *listen.Capped
	transport credentials.TransportCredentials
	health    *health.Server
	table     *table
	// lookups counts the names that have been answered.
	lookups atomic.Uint64
}

// New binds the server's port. [Server.Serve] frees it again.
func New(config Config) (*Server, error) { return newServer(config, defaultLimits) }

func newServer(config Config, limits limits) (*Server, error) {
	if config.Client == nil {
		return nil, api.Errorf(api.ErrInvalid, "name lookup needs a client of the cell")
	}
	listener, err := net.Listen("tcp", cmp.Or(config.Listen, "127.0.0.1:"+strconv.Itoa(naming.DefaultPort)))
	if err != nil {
		return nil, fmt.Errorf("name lookup: %w", err)
	}
	s := &Server{
		client:    config.Client,
		logger:    cmp.Or(config.Logger, slog.Default()),
		listener:  listen.Cap(listener, limits.connections),
		transport: insecure.NewCredentials(),
		health:    health.NewServer(),
		table:     newTable(limits),
	}
	if config.TLS != nil {
		s.transport = credentials.NewTLS(config.TLS)
	}
	s.setHealth(grpc_health_v1.HealthCheckResponse_NOT_SERVING)
	return s, nil
}

func (s *Server) setHealth(status grpc_health_v1.HealthCheckResponse_ServingStatus) {
	s.health.SetServingStatus("", status)
	s.health.SetServingStatus(chubbyv1.Names_ServiceDesc.ServiceName, status)
}

// Addr returns the host:port on which the server listens.
func (s *Server) Addr() string { return s.listener.Addr().String() }

// Ready returns nil once the names are loaded. Losing the cell does not change
// that: a load balancer would drop every server just when its last known names
// are all that there is.
func (s *Server) Ready() error {
	return s.table.read(func(view) {})
}

// Serve answers calls until ctx ends, and then returns nil. Call it once.
func (s *Server) Serve(ctx context.Context) error {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	server := grpc.NewServer(
		grpc.Creds(s.transport),
		grpc.MaxRecvMsgSize(maxRequestBytes),
		grpc.MaxHeaderListSize(maxHeaderBytes),
		grpc.MaxConcurrentStreams(maxCallsPerConnection),
		grpc.ConnectionTimeout(handshakeTimeout),
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: pingAfter, Timeout: pingTimeout}),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: 5 * time.Second, PermitWithoutStream: true}),
		grpc.WaitForHandlers(true),
	)
	chubbyv1.RegisterNamesServer(server, &service{table: s.table, lookups: &s.lookups, stopping: ctx.Done()})
	grpc_health_v1.RegisterHealthServer(server, s.health)
	reflection.Register(server)

	failed := make(chan error, 2)
	var workers sync.WaitGroup
	defer workers.Wait()
	workers.Go(func() { failed <- s.follow(ctx) })
	workers.Go(func() { failed <- server.Serve(s.listener) })
	var err error
	select {
	case <-ctx.Done():
	case err = <-failed:
	}
	stop()
	s.health.Shutdown()
	impatient := time.AfterFunc(drainTimeout, s.listener.CloseConnections)
	defer impatient.Stop()
	server.GracefulStop()
	return err
}
