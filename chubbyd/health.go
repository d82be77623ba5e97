package main

import (
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"
)

const (
	healthConnections = 256
	healthHeaderBytes = 16 << 10
	healthTimeout     = 10 * time.Second
)

// health serves /healthz, /readyz and /metrics, from before the services are
// opened until after they have stopped.
type health struct {
	server   http.Server
	registry *prometheus.Registry
	check    atomic.Pointer[func() error]
	done     chan struct{}
}

func startHealth(address string, secure *tls.Config, logger *slog.Logger) (*health, error) {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("opening the health port: %w", err)
	}
	if listener = netutil.LimitListener(listener, healthConnections); secure != nil {
		listener = tls.NewListener(listener, secure)
	}
	h := &health{registry: prometheus.NewRegistry(), done: make(chan struct{})}
	h.setCheck(func() error { return errors.New("starting") })
	h.registry.MustRegister(
		collectors.NewGoCollector(),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
		collectors.NewBuildInfoCollector(),
		prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: "chubby_ready", Help: "1 if /readyz succeeds, else 0."}, func() float64 {
			if h.ready() != nil {
				return 0
			}
			return 1
		}),
	)
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { report(w, nil) })
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) { report(w, h.ready()) })
	mux.Handle("GET /metrics", promhttp.HandlerFor(h.registry, promhttp.HandlerOpts{}))
	h.server = http.Server{
		Handler:           mux,
		ReadHeaderTimeout: healthTimeout,
		ReadTimeout:       healthTimeout,
		WriteTimeout:      healthTimeout,
		IdleTimeout:       healthTimeout,
		MaxHeaderBytes:    healthHeaderBytes,
		ErrorLog:          slog.NewLogLogger(logger.Handler(), slog.LevelWarn),
	}
	go func() {
		defer close(h.done)
		if err := h.server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			logger.Error("the health port has failed", "error", err)
		}
	}()
	return h, nil
}

func report(w http.ResponseWriter, fault error) {
	if fault != nil {
		http.Error(w, fault.Error(), http.StatusServiceUnavailable)
		return
	}
	fmt.Fprintln(w, "ok")
}

func (h *health) setCheck(check func() error) { h.check.Store(&check) }

func (h *health) ready() error { return (*h.check.Load())() }

// collectFrom publishes the server's metrics, if it has any.
func (h *health) collectFrom(s server) error {
	if source, ok := s.(interface{ Collectors() []prometheus.Collector }); ok {
		for _, collector := range source.Collectors() {
			if err := h.registry.Register(collector); err != nil {
				return err
			}
		}
	}
	return nil
}

func (h *health) close() {
	_ = h.server.Close()
	<-h.done
}
