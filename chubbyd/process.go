package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/netip"
	"time"

	"github.com/chubby/chubby/internal/tlsfiles"
	"github.com/chubby/chubby/internal/version"
)

const (
	readyPoll = 20 * time.Millisecond
	// stopTimeout bounds a clean shutdown, which a stalled disk could hold up for ever.
	stopTimeout = 30 * time.Second
)

// server is the outline that the replica and every converter share. One that has
// metrics also has the method Collectors() []prometheus.Collector.
type server interface {
	Serve(context.Context) error
	Ready() error
	Addr() string
}

// errStoppedEarly is from a service that was told to stop while it waited to open.
var errStoppedEarly = errors.New("stopped before it had started")

// service is one server of a process.
type service struct {
	name string
	// open binds the server's ports. release, unless nil, is called after Serve.
	open func() (s server, release func(), err error)

	server  server
	release func()
}

// process is what one role runs.
type process struct {
	common
	role     string
	security security
	// certificates are those whose expiry is published, by use.
	certificates   map[string]*tlsfiles.Source
	stdout, stderr io.Writer
	logger         *slog.Logger
	// services are opened in this order and stopped in it too, so a cell comes
	// after its converters: no data directory is touched if one of their ports
	// is taken, and they can still close their sessions at shutdown.
	services []*service
	// onReady, unless nil, is called when every service is first ready.
	onReady func()
}

func newProcess(role string, c common, stdout, stderr io.Writer) *process {
	return &process{common: c, role: role, certificates: map[string]*tlsfiles.Source{}, stdout: stdout, stderr: stderr, logger: c.newLogger(stderr, *c.logLevel)}
}

// address returns where a port is opened.
func (p *process) address(port uint16) string { return netip.AddrPortFrom(*p.host, port).String() }

// run serves until ctx ends or a service fails. If one cannot be opened, the
// ports of the others are left for the end of the process to free.
func (p *process) run(ctx context.Context) error {
	health, err := p.startHealth()
	if err != nil {
		return err
	}
	defer health.close()
	for _, s := range p.services {
		if s.server, s.release, err = s.open(); errors.Is(err, errStoppedEarly) {
			return nil
		} else if err != nil {
			return err
		}
		if err := health.collectFrom(s.server); err != nil {
			return fmt.Errorf("the metrics of %s: %w", s.name, err)
		}
	}

	running, fail := context.WithCancel(ctx)
	defer fail()
	var stops []func(deadline <-chan struct{}) error
	for _, s := range p.services {
		stops = append(stops, s.start(context.WithoutCancel(ctx), fail))
		p.logger.Info("serving", "service", s.name, "address", s.server.Addr(), "version", version.String())
	}
	health.setCheck(p.ready)
	p.announce(running)
	<-running.Done()

	health.setCheck(func() error { return errors.New("stopping") })
	p.logger.Info("stopping")
	deadline, cancel := context.WithTimeout(context.WithoutCancel(ctx), stopTimeout)
	defer cancel()
	for _, stop := range stops {
		err = errors.Join(err, stop(deadline.Done()))
	}
	return err
}

// start runs the service, and calls ended when it ends for any reason.
func (s *service) start(ctx context.Context, ended func()) (stop func(deadline <-chan struct{}) error) {
	ctx, cancel := context.WithCancel(ctx)
	result := make(chan error, 1)
	go func() {
		err := s.server.Serve(ctx)
		if ctx.Err() == nil && err == nil {
			err = errors.New("stopped by itself")
		} else if ctx.Err() != nil && errors.Is(err, context.Canceled) {
			err = nil
		}
		ended()
		if s.release != nil {
			s.release()
		}
		result <- err
	}()
	return func(deadline <-chan struct{}) error {
		cancel()
		select {
		case err := <-result:
			if err != nil {
				return fmt.Errorf("%s: %w", s.name, err)
			}
			return nil
		case <-deadline:
			return fmt.Errorf("%s had not stopped after %v", s.name, stopTimeout)
		}
	}
}

func (p *process) ready() error {
	var all error
	for _, s := range p.services {
		if err := s.server.Ready(); err != nil {
			all = errors.Join(all, fmt.Errorf("%s: %w", s.name, err))
		}
	}
	return all
}

// announce waits until the process is ready and says so, unless ctx ends first.
func (p *process) announce(ctx context.Context) {
	poll := time.NewTicker(readyPoll)
	defer poll.Stop()
	complain := time.After(10 * time.Second)
	for err := p.ready(); err != nil; err = p.ready() {
		select {
		case <-ctx.Done():
			return
		case <-complain:
			p.logger.Warn("not ready yet", "reason", err)
			complain = time.After(time.Minute)
		case <-poll.C:
		}
	}
	p.logger.Info("ready", "health", p.address(*p.healthPort))
	if p.onReady != nil {
		p.onReady()
	}
}
