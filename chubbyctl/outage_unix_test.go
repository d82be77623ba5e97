//go:build unix

package main

import (
	"fmt"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/chubby/chubby/chubbytest"
	"github.com/chubby/chubby/internal/testenv"
	"github.com/chubby/chubby/internal/testrelay"
)

// undisturbedUntil fails if the command is signalled or ends before the given time.
func (p tracked) undisturbedUntil(end time.Time) {
	p.t.Helper()
	for last := false; !last; time.Sleep(20 * time.Millisecond) {
		last = time.Now().After(end)
		if !p.alive() || strings.Contains(p.stdout.String(), "terminated") {
			p.t.Fatal("the command was ended")
		}
	}
}

func TestCommandDoesNotNoticeChangesOfMaster(t *testing.T) {
	t.Parallel()
	cell := chubbytest.StartReplicas(t, 3)
	const lease = 20 * time.Second
	p := hold(t, cell, fmt.Sprint("--lock-delay 0 --lease ", lease), polite)
	waiter := ctl(t, cell, "lock", lockPath, "--", "echo", "ran")
	awaitCounts(t, cell, 2, 2)
	firstLeaseOver := time.Now().Add(lease)
	for range 3 {
		master := cell.Master()
		cell.Stop(master)
		ctl(t, cell, "sequencer", "check", p.sequencer()).exits(0)
		cell.Restart(master)
		awaitCaughtUp(t, cell)
	}
	p.undisturbedUntil(firstLeaseOver)
	if waiter.stdout.String() != "" {
		t.Fatal("the waiter ran beside the holder")
	}
	p.signal(syscall.SIGTERM)
	p.exits(0)
	if waiter.exits(0) != "ran\n" || p.stderr.String()+waiter.stderr.String() != "" {
		t.Error("the waiter did not simply run next")
	}
}

// awaitCaughtUp waits until every replica has what the master had, so that any one of them can be spared.
func awaitCaughtUp(t *testing.T, cell *chubbytest.Cell) {
	t.Helper()
	c := cell.Client(t)
	var target uint64
	testenv.Eventually(t, func() error {
		status, err := c.Status(t.Context())
		for _, r := range status.GetReplicas() {
			if target == 0 && r.GetName() == status.GetMaster() {
				target = r.GetAppliedIndex()
			}
		}
		for _, r := range status.GetReplicas() {
			if !r.GetReachable() || r.GetAppliedIndex() < target {
				return fmt.Errorf("%s is behind", r.GetName())
			}
		}
		return err
	})
}

func TestRideOutEndsOnlyWithTheSession(t *testing.T) {
	t.Parallel()
	cell, relay := startRelayedCell(t)
	p := hold(t, cell, "--ride-out --lease 2s --lock-delay 0 --cell "+relay.Address(), polite)
	relay.Blackhole(testrelay.Both)
	ctl(t, cell, "lock", lockPath, "--", "true").exits(0)
	p.undisturbedUntil(time.Now())
	relay.Heal()
	p.fails(exitLockLost, "expired")
	if p.alive() {
		t.Error("the command is running")
	}
}

func TestWaiterQueuesAgainAfterItsSessionExpires(t *testing.T) {
	t.Parallel()
	cell, relay := startRelayedCell(t)
	holder := hold(t, cell, "", polite)
	waiter := ctl(t, cell, "lock", lockPath, "--cell", relay.Address(), "--lease", "2s", "--wait", "8s", "--", "echo", "ran")
	awaitCounts(t, cell, 2, 2)
	// The outage lasts until this one gives up, and so outlasts the other's --wait. Both leave room for a slow start.
	impatient := ctl(t, cell, "lock", lockPath, "--cell", relay.Address(), "--lease", "2s", "--timeout", "16s", "--", "echo", "ran")
	awaitCounts(t, cell, 3, 3)
	relay.Blackhole(testrelay.Both)
	awaitCounts(t, cell, 1, 1)
	impatient.fails(exitUnavailable, "unavailable")
	relay.Heal()
	waiter.stderr.await(t, "queueing again")
	holder.signal(syscall.SIGTERM)
	if waiter.exits(0) != "ran\n" {
		t.Error("the command did not run once")
	}
}

// awaitLookup waits until a name has the given address or, given none, has no instance.
func awaitLookup(t *testing.T, cell *chubbytest.Cell, name, address string) {
	t.Helper()
	testenv.Eventually(t, func() error {
		var stdout, stderr transcript
		status := (&app{stdout: &stdout, stderr: &stderr}).run([]string{"lookup", name, "--cell", cell.Addresses()[0]})
		if address == "" && status == exitNotFound || stdout.String() == name+"  "+address+"\n" {
			return nil
		}
		return fmt.Errorf("lookup %s: %s%s", name, &stdout, &stderr)
	})
}

func TestElectionPassesToTheSecondContender(t *testing.T) {
	t.Parallel()
	cell := chubbytest.Start(t)
	const path = "/ls/local/names/db/primary"
	first := track(t, cell, "elect primary.db --addr 192.0.2.1:5432 --lease 8s --lock-delay 1s", polite)
	first.stdout.await(t, "started")
	before := ctl(t, cell, "cat", "--json", path).exits(0)
	second := track(t, cell, "elect primary.db --addr 192.0.2.2:5432", polite)
	awaitCounts(t, cell, 2, 2)
	awaitLookup(t, cell, "primary.db", "192.0.2.1:5432")
	if after := ctl(t, cell, "cat", "--json", path).exits(0); after != before {
		t.Errorf("a waiting contender changed the file from %s to %s", before, after)
	}

	first.signal(syscall.SIGKILL)
	second.stdout.await(t, "started")
	awaitLookup(t, cell, "primary.db", "192.0.2.2:5432")
	if first.alive() {
		t.Error("both commands are running")
	}
}

func TestDeadPrimaryIsNotPublishedDuringTheLockDelay(t *testing.T) {
	t.Parallel()
	cell := chubbytest.Start(t)
	p := track(t, cell, "elect primary.db --addr 192.0.2.1:5432 --lease 6s --lock-delay 60s", polite)
	awaitLookup(t, cell, "primary.db", "192.0.2.1:5432")
	p.signal(syscall.SIGKILL)
	awaitLookup(t, cell, "primary.db", "")
}
