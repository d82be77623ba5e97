// Package tcp is the connections of the RESP and memcached converters: their
// TLS, their buffers, the bounds on those, and their end.
package tcp

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/chubby/chubby/internal/listen"
)

// Limits bounds what clients can make a server hold. docs/redis.md lists them.
type Limits struct {
	Connections int
	// Backlog is the replies that one connection may leave unread before its requests wait.
	Backlog int
	// Memory bounds the large requests, transactions and unread replies of all connections.
	Memory int
	// Transfer bounds a TLS handshake, a large request, and a client's pause in reading.
	Transfer time.Duration
	// Call bounds one command's wait for the cell. It is longer than a default
	// lease, which a write may have to wait out when a client died while caching.
	Call time.Duration
}

// DefaultLimits are those of the product.
var DefaultLimits = Limits{Connections: 10000, Backlog: 32 << 20, Memory: 512 << 20, Transfer: 10 * time.Second, Call: 20 * time.Second}

const (
	// drainTimeout is how long commands under way get at shutdown.
	drainTimeout = 5 * time.Second
	acceptPause  = 50 * time.Millisecond
)

// keepAlive finds a client whose machine has gone in about 20 s, since it may hold locks.
var keepAlive = net.KeepAliveConfig{Enable: true, Idle: 10 * time.Second, Interval: 2 * time.Second, Count: 5}

// Config configures a [Server].
type Config struct {
	// Name is the protocol's, in metrics and errors.
	Name   string
	Listen string
	// TLS and Logger may be nil.
	TLS    *tls.Config
	Logger *slog.Logger
	Limits Limits
}

// Server accepts connections.
type Server struct {
	config   Config
	listener *listen.Capped
	started  time.Time
	memory   atomic.Int64

	open, accepted, commands atomic.Int64
}

// Listen opens the server's port.
func Listen(config Config) (*Server, error) {
	config.Logger = cmp.Or(config.Logger, slog.New(slog.DiscardHandler))
	listener, err := (&net.ListenConfig{KeepAliveConfig: keepAlive}).Listen(context.Background(), "tcp", config.Listen)
	if err != nil {
		return nil, fmt.Errorf("opening the %s port: %w", config.Name, err)
	}
	return &Server{config: config, listener: listen.Cap(listener, config.Limits.Connections), started: time.Now()}, nil
}

// Addr returns the host:port that the server listens on.
func (s *Server) Addr() string { return s.listener.Addr().String() }

// Stats are a server's counts.
type Stats struct {
	Uptime                   time.Duration
	Open, Accepted, Commands int64
}

// Stats returns the counts so far.
func (s *Server) Stats() Stats {
	return Stats{time.Since(s.started), s.open.Load(), s.accepted.Load(), s.commands.Load()}
}

// Collectors returns the server's metrics.
func (s *Server) Collectors() []prometheus.Collector {
	prefix := "chubby_" + s.config.Name
	return []prometheus.Collector{
		prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: prefix + "_connections", Help: "Open connections."},
			func() float64 { return float64(s.open.Load()) }),
		prometheus.NewCounterFunc(prometheus.CounterOpts{Name: prefix + "_commands_total", Help: "Commands answered."},
			func() float64 { return float64(s.commands.Load()) }),
	}
}

// Serve calls handle for each connection until ctx ends, and then lets commands under way finish.
func (s *Server) Serve(ctx context.Context, handle func(*Conn)) {
	calls, cancelCalls := context.WithCancel(context.WithoutCancel(ctx))
	defer cancelCalls()
	context.AfterFunc(ctx, func() { _ = s.listener.Close() })
	var handlers sync.WaitGroup
	for {
		accepted, err := s.listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			break
		} else if err != nil { // Out of descriptors, most likely, which passes.
			s.config.Logger.Warn("accepting a connection", "error", err)
			time.Sleep(acceptPause)
			continue
		}
		handlers.Go(func() { s.serve(ctx, calls, accepted, handle) })
	}
	force := time.AfterFunc(drainTimeout, func() {
		cancelCalls()
		s.listener.CloseConnections()
	})
	defer force.Stop()
	handlers.Wait()
}

func (s *Server) serve(serving, calls context.Context, raw net.Conn, handle func(*Conn)) {
	s.open.Add(1)
	defer s.open.Add(-1)
	c := newConn(serving, calls, s, raw)
	defer c.close()
	defer context.AfterFunc(serving, c.interruptRead)()
	defer func() {
		if fault := recover(); fault != nil {
			s.config.Logger.Error("a connection's handler panicked", "panic", fault, "stack", string(debug.Stack()))
		}
	}()
	if err := c.handshake(); err != nil {
		s.config.Logger.Debug("a TLS handshake failed", "client", raw.RemoteAddr(), "error", err)
		return
	}
	handle(c)
}

// reserve takes bytes from the memory that connections share, if there is room.
func (s *Server) reserve(bytes int) bool {
	if s.memory.Add(int64(bytes)) > int64(s.config.Limits.Memory) {
		s.release(bytes)
		return false
	}
	return true
}

func (s *Server) release(bytes int) { s.memory.Add(-int64(bytes)) }
