package main

import (
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/http/pprof"
	"slices"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"
)

const (
	healthConnections = 256
	healthHeaderBytes = 16 << 10
	healthTimeout     = 10 * time.Second
	// maxScrapes keeps callers, who need no credentials, from crowding the master's own work.
	maxScrapes = 4
)

// health serves /healthz, /readyz and /metrics, from before the services are
// opened until after they have stopped.
type health struct {
	server   http.Server
	registry *prometheus.Registry
	check    atomic.Pointer[func() error]
	done     chan struct{}
}

func (p *process) startHealth() (*health, error) {
	listener, err := net.Listen("tcp", p.address(*p.healthPort))
	if err != nil {
		return nil, fmt.Errorf("opening the health port: %w", err)
	}
	if listener = netutil.LimitListener(listener, healthConnections); *p.healthTLS {
		listener = tls.NewListener(listener, p.serverTLS())
	}
	h := &health{registry: prometheus.NewRegistry(), done: make(chan struct{})}
	h.setCheck(func() error { return errors.New("starting") })
	h.registry.MustRegister(p.collectors()...)
	h.registry.MustRegister(prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: "chubby_ready", Help: "1 if /readyz succeeds, else 0."},
		func() float64 { return oneIf(h.ready() == nil) }))
	metrics := prometheus.Gatherers{h.registry}
	if slices.ContainsFunc(p.services, func(s *service) bool { return s.name == "replica" }) {
		metrics = append(metrics, prometheus.GathererFunc(storeMetrics))
	}
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { report(w, nil) })
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) { report(w, h.ready()) })
	mux.Handle("GET /metrics", promhttp.HandlerFor(metrics, promhttp.HandlerOpts{MaxRequestsInFlight: maxScrapes}))
	if *p.pprof {
		// Not /debug/pprof/cmdline, since a command line may have a token.
		mux.HandleFunc("GET /debug/pprof/", pprof.Index)
		mux.HandleFunc("GET /debug/pprof/profile", pprof.Profile)
		mux.HandleFunc("GET /debug/pprof/trace", pprof.Trace)
	}
	h.server = http.Server{
		Handler:           mux,
		ReadHeaderTimeout: healthTimeout,
		ReadTimeout:       healthTimeout,
		WriteTimeout:      healthTimeout,
		IdleTimeout:       healthTimeout,
		MaxHeaderBytes:    healthHeaderBytes,
		ErrorLog:          slog.NewLogLogger(p.logger.Handler(), slog.LevelWarn),
	}
	go func() {
		defer close(h.done)
		if err := h.server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			p.logger.Error("the health port has failed", "error", err)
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
	for _, collector := range collectorsOf(s) {
		if err := h.registry.Register(collector); err != nil {
			return err
		}
	}
	return nil
}

func (h *health) close() {
	_ = h.server.Close()
	<-h.done
}
