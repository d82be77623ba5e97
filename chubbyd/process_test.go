package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/chubby/chubby/internal/testenv"
	"github.com/chubby/chubby/internal/testport"
)

// puppet is a server that is ready, and returns from Serve, when its test says.
type puppet struct {
	ready    atomic.Bool
	stopping chan struct{}
	result   chan error
}

func (s *puppet) Addr() string { return "nowhere" }

func (s *puppet) Ready() error {
	if !s.ready.Load() {
		return errors.New("warming up")
	}
	return nil
}

func (s *puppet) Serve(ctx context.Context) error {
	defer context.AfterFunc(ctx, func() { close(s.stopping) })()
	return <-s.result
}

// puppetShow is a running process of two puppets.
type puppetShow struct {
	t             *testing.T
	first, second *puppet
	health        string
	stop          func()
	announced     chan struct{}
	ended         chan error
}

func startPuppets(t *testing.T) *puppetShow {
	port := testport.Reserve(t)
	p, _, err := planned(fmt.Sprint("rest --log-level error --health-port ", port))
	if err != nil {
		t.Fatal(err)
	}
	p.services = nil
	add := func(name string) *puppet {
		s := &puppet{stopping: make(chan struct{}), result: make(chan error, 1)}
		p.services = append(p.services, &service{name: name, open: func() (server, func(), error) { return s, nil, nil }})
		t.Cleanup(func() { close(s.result) })
		return s
	}
	ctx, stop := context.WithCancel(t.Context())
	show := &puppetShow{t, add("first"), add("second"), testport.Address(port), stop, make(chan struct{}), make(chan error, 1)}
	p.onReady = func() { close(show.announced) }
	go func() { show.ended <- p.run(ctx) }()
	return show
}

func (s *puppetShow) await(page string, status int, text string) {
	s.t.Helper()
	testenv.Eventually(s.t, func() error {
		response, err := http.Get("http://" + s.health + page)
		if err != nil {
			return err
		}
		defer response.Body.Close()
		if body, _ := io.ReadAll(response.Body); response.StatusCode != status || !strings.Contains(string(body), text) {
			return fmt.Errorf("%s: %s: %s", page, response.Status, body)
		}
		return nil
	})
}

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

func TestHealthFollowsTheServicesWhichStopInOrder(t *testing.T) {
	show := startPuppets(t)
	show.first.ready.Store(true)
	show.await("/readyz", http.StatusServiceUnavailable, "second: warming up")
	show.await("/healthz", http.StatusOK, "ok")
	show.await("/metrics", http.StatusOK, "\nchubby_ready 0\n")
	if isClosed(show.announced) {
		t.Error("announced before it was ready")
	}

	show.second.ready.Store(true)
	testenv.Receive(t, show.announced)
	show.await("/readyz", http.StatusOK, "ok")
	show.await("/metrics", http.StatusOK, "\nchubby_ready 1\n")

	show.stop()
	testenv.Receive(t, show.first.stopping)
	show.await("/readyz", http.StatusServiceUnavailable, "stopping")
	if isClosed(show.second.stopping) {
		t.Error("the second service was stopped while the first still ran")
	}
	show.first.result <- context.Canceled
	testenv.Receive(t, show.second.stopping)
	show.second.result <- nil
	if err := testenv.Receive(t, show.ended); err != nil {
		t.Error(err)
	}
}

func TestAServiceThatEndsTakesTheProcessWithIt(t *testing.T) {
	for want, cause := range map[string]error{"second: no disk": errors.New("no disk"), "second: stopped by itself": nil} {
		show := startPuppets(t)
		show.second.result <- cause
		testenv.Receive(t, show.first.stopping)
		show.first.result <- nil
		if err := testenv.Receive(t, show.ended); err == nil || err.Error() != want {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}
