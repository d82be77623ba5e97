//go:build unix

package main

import (
	"errors"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/chubby/chubby/chubbytest"
	"github.com/chubby/chubby/internal/testrelay"
)

const (
	instanceName    = "0.web.prod"
	instanceAddress = "192.0.2.1:80"
	registerWords   = "register " + instanceName + " --addr " + instanceAddress
)

func TestHTTPCheckWithdrawsAndRestores(t *testing.T) {
	t.Parallel()
	cell := chubbytest.Start(t)
	const hang = 0
	var answer atomic.Int64
	answer.Store(http.StatusServiceUnavailable)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if status := answer.Load(); status == hang {
			<-r.Context().Done()
		} else {
			w.WriteHeader(int(status))
		}
	}))
	t.Cleanup(server.Close)

	p := track(t, cell, registerWords+" --check-interval 20ms --check-timeout 500ms --check "+server.URL, polite)
	p.stdout.await(t, "started")
	p.stderr.await(t, "503")
	ctl(t, cell, "lookup", instanceName).exits(exitNotFound)
	for _, failure := range []int64{http.StatusNotFound, hang} {
		answer.Store(http.StatusOK)
		awaitLookup(t, cell, instanceName, instanceAddress)
		answer.Store(failure)
		awaitLookup(t, cell, instanceName, "")
	}
	p.undisturbedUntil(time.Now())
	p.signal(syscall.SIGTERM)
	p.exits(0)
}

func TestTCPCheck(t *testing.T) {
	t.Parallel()
	cell := chubbytest.Start(t)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	p := ctl(t, cell, strings.Fields(registerWords+" --check-interval 200ms --check-failures 1 --check tcp://"+listener.Addr().String())...)
	awaitLookup(t, cell, instanceName, instanceAddress)
	listener.Close()
	awaitLookup(t, cell, instanceName, "")
	p.stderr.await(t, "refused")
}

func TestRegistrationOutlastsItsSession(t *testing.T) {
	t.Parallel()
	cell, relay := startRelayedCell(t)
	p := track(t, cell, registerWords+" --lease 2s --cell "+relay.Address(), stubborn)
	p.stdout.await(t, "started")
	relay.Blackhole(testrelay.Both)
	awaitLookup(t, cell, instanceName, "")
	relay.Heal()
	awaitLookup(t, cell, instanceName, instanceAddress)
	p.undisturbedUntil(time.Now())

	p.signal(syscall.SIGKILL)
	p.awaitEnd()
	awaitLookup(t, cell, instanceName, "")
}

func TestSecondRegistrantTakesOver(t *testing.T) {
	t.Parallel()
	cell := chubbytest.Start(t)
	first := ctl(t, cell, strings.Fields(registerWords+" --lease 60s")...)
	first.stderr.await(t, "registered")
	second := ctl(t, cell, "register", instanceName, "--addr", "192.0.2.2:80", "--lease", "60s")
	awaitCounts(t, cell, 2, 2)
	awaitLookup(t, cell, instanceName, instanceAddress)
	first.signal(syscall.SIGTERM)
	first.exits(0)
	awaitLookup(t, cell, instanceName, "192.0.2.2:80")
	second.signal(syscall.SIGINT)
	second.exits(0)
	ctl(t, cell, "stat", "/ls/local/names/prod/web/0").exits(exitNotFound)
}

func TestCommandOutlivesTheReaderOfTheLog(t *testing.T) {
	t.Parallel()
	reader, log, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer log.Close()
	reader.Close()
	p := prepareCtl(t, chubbytest.Start(t), strings.Fields(registerWords+" -- echo ran")...)
	p.cmd.Stderr = log
	if p.start().exits(0) != "ran\n" {
		t.Error("the command did not run")
	}
}

func TestFullLogDoesNotDelayAWithdrawal(t *testing.T) {
	t.Parallel()
	cell := chubbytest.Start(t)
	reader, log, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer reader.Close()
	defer log.Close()
	for written := 1; written > 0; {
		_ = log.SetWriteDeadline(time.Now().Add(200 * time.Millisecond))
		if written, err = log.Write(make([]byte, 1<<20)); !errors.Is(err, os.ErrDeadlineExceeded) && err != nil {
			t.Fatal(err)
		}
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	p := prepareCtl(t, cell, strings.Fields(registerWords+" --check-interval 200ms --check-timeout 1m --check tcp://"+listener.Addr().String())...)
	p.cmd.Stderr = log
	p.start()
	awaitLookup(t, cell, instanceName, instanceAddress)
	listener.Close()
	awaitLookup(t, cell, instanceName, "")
}
