//go:build unix

package main

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/chubby/chubby/chubbytest"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/core"
	"github.com/chubby/chubby/internal/testenv"
	"github.com/chubby/chubby/internal/testrelay"
)

const lockPath = "/ls/local/jobs/lock"

// Scripts for tracked commands. Each has a grandchild, and ends by itself should a test fail.
const (
	polite   = `sleep 100 & trap 'echo terminated; exit 0' TERM; echo "started $CHUBBY_SEQUENCER"; wait`
	stubborn = `trap '' TERM; sleep 100 & trap 'echo terminated' TERM; echo "started $CHUBBY_SEQUENCER"; wait; wait`
)

// tracked is a chubbyctl whose command, with all of its descendants, keeps a
// FIFO open. That shows at any instant whether any of them is alive.
type tracked struct {
	*process
	fifo int
}

// track starts chubbyctl with the given words, and a shell script as its command.
func track(t *testing.T, cell *chubbytest.Cell, words, script string) tracked {
	t.Helper()
	path := filepath.Join(t.TempDir(), "alive")
	if err := unix.Mkfifo(path, 0o600); err != nil {
		t.Fatal(err)
	}
	fifo, err := unix.Open(path, unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = unix.Close(fifo) })
	return tracked{ctl(t, cell, append(strings.Fields(words), "--", "sh", "-c", `exec 9>"$0"; `+script, path)...), fifo}
}

// hold returns once a command runs under the lock.
func hold(t *testing.T, cell *chubbytest.Cell, flags, script string) tracked {
	t.Helper()
	p := track(t, cell, "lock "+lockPath+" "+flags, script)
	p.stdout.await(t, "started")
	return p
}

func (p tracked) alive() bool {
	_, err := unix.Read(p.fifo, make([]byte, 1))
	return errors.Is(err, unix.EAGAIN)
}

func (p tracked) sequencer() string { return strings.Fields(p.stdout.String())[1] }

func (p tracked) awaitEnd() {
	p.t.Helper()
	testenv.Eventually(p.t, func() error {
		if p.alive() {
			return errors.New("the command is running")
		}
		return nil
	})
}

// succeed takes the lock from p after the given event, and checks that nothing of p's command is left by then.
func (p tracked) succeed(cell *chubbytest.Cell, event func()) {
	t := p.t
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), testenv.Patience)
	defer cancel()
	c := cell.Client(t)
	if !p.alive() {
		t.Fatal("the command has ended too soon")
	}
	event()
	h, err := c.Open(ctx, lockPath, client.OpenOptions{Write: true, Create: client.MayCreate})
	if err == nil {
		_, err = h.Acquire(ctx, client.LockOptions{})
	}
	if err != nil {
		t.Fatal(err)
	}
	if p.alive() {
		t.Fatal("the lock has passed on while the command is running")
	}
}

// awaitCounts waits until the cell has exactly so many sessions and handles.
func awaitCounts(t *testing.T, cell *chubbytest.Cell, sessions, handles uint64) {
	t.Helper()
	c := cell.Client(t)
	testenv.Eventually(t, func() error {
		status, err := c.Status(t.Context())
		if err == nil && (status.GetSessions() != sessions || status.GetHandles() != handles) {
			err = fmt.Errorf("%d sessions and %d handles", status.GetSessions(), status.GetHandles())
		}
		return err
	})
}

// startRelayedCell starts a cell that advertises the relay, so that a client which is given that learns no way round it.
func startRelayedCell(t *testing.T) (*chubbytest.Cell, *testrelay.Relay) {
	t.Helper()
	relay := testrelay.Listen(t)
	cell := chubbytest.StartWith(t, 1, func(config *core.Config) { config.Advertise = relay.Address() })
	relay.Forward(cell.Addresses()[0])
	t.Cleanup(relay.Heal) // Or the replica would wait for its silent connections as it stops.
	return cell, relay
}
