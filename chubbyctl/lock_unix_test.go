//go:build unix

package main

import (
	"os"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/chubby/chubby/chubbytest"
	"github.com/chubby/chubby/internal/testenv"
	"github.com/chubby/chubby/internal/testrelay"
)

func TestCutOffHolderEndsBeforeTheNextStarts(t *testing.T) {
	t.Parallel()
	for _, delay := range []string{"0", "1s"} {
		t.Run("lock-delay "+delay, func(t *testing.T) {
			t.Parallel()
			cell, relay := startRelayedCell(t)
			p := hold(t, cell, "--lease 12s --lock-delay "+delay+" --cell "+relay.Address(), stubborn)
			p.succeed(cell, func() { relay.Blackhole(testrelay.Both) })
			p.fails(exitLockLost, "lost the lock")
			p.stdout.await(t, "terminated")
		})
	}
}

func TestStoppedHolderEndsBeforeTheNextStarts(t *testing.T) {
	t.Parallel()
	cell := chubbytest.Start(t)
	p := hold(t, cell, "--lease 12s --lock-delay 0", stubborn)
	p.succeed(cell, func() { p.signal(syscall.SIGSTOP) })
	ctl(t, cell, "put", "/ls/local/f", "late", "--sequencer", p.sequencer()).exits(exitConflict)
	p.signal(syscall.SIGCONT)
	p.exits(exitLockLost)
}

func TestKilledHolderTakesItsCommandAlong(t *testing.T) {
	t.Parallel()
	cell := chubbytest.Start(t)
	p := hold(t, cell, "--lease 6s --lock-delay 60s", stubborn)
	p.signal(os.Kill)
	p.awaitEnd()

	awaitCounts(t, cell, 0, 0)
	try := ctl(t, cell, "lock", lockPath, "--try", "--", "true")
	if try.fails(exitConflict, "lock-delay"); !regexp.MustCompile(`\d(\.\d+)?s`).MatchString(try.stderr.String()) {
		t.Error("the error does not name the time left")
	}
}

func TestDescendantsInOtherGroupsEndToo(t *testing.T) {
	t.Parallel()
	if runtime.GOOS != "linux" {
		t.Skip("only Linux can trace them")
	}
	testenv.Tool(t, "timeout") // It makes a process group of its own.
	cell := chubbytest.Start(t)
	p := hold(t, cell, "", `timeout 100 sh -c 'echo started; sleep 100' & wait`)
	p.signal(os.Kill)
	p.awaitEnd()
}

func TestGuardianIsKilledOrStopped(t *testing.T) {
	t.Parallel()
	signalGuardian := func(p tracked, s syscall.Signal) {
		pid, err := strconv.Atoi(strings.Fields(p.stdout.String())[0])
		if err == nil {
			err = syscall.Kill(pid, s)
		}
		if err != nil {
			p.t.Fatal(err)
		}
	}
	t.Run("killed", func(t *testing.T) {
		t.Parallel()
		cell := chubbytest.Start(t)
		p := hold(t, cell, "", "echo $PPID; "+stubborn)
		p.succeed(cell, func() { signalGuardian(p, syscall.SIGKILL) })
		p.fails(exitOther, "guardian died")
	})
	t.Run("stopped", func(t *testing.T) {
		t.Parallel()
		cell, relay := startRelayedCell(t)
		p := hold(t, cell, "--lease 12s --lock-delay 1s --cell "+relay.Address(), "echo $PPID; "+stubborn)
		p.succeed(cell, func() {
			signalGuardian(p, syscall.SIGSTOP)
			relay.Blackhole(testrelay.Both)
		})
		p.exits(exitLockLost)
	})
}

func TestDeletedLockEndsTheCommandFirst(t *testing.T) {
	t.Parallel()
	for _, flags := range []string{"--lock-delay=0", "--ride-out"} {
		t.Run(flags, func(t *testing.T) {
			t.Parallel()
			cell := chubbytest.Start(t)
			p := hold(t, cell, flags, stubborn)
			p.succeed(cell, func() { ctl(t, cell, "rm", lockPath).exits(0) })
			p.fails(exitLockLost, "deleted")
		})
	}
}

func TestLeftoversEndBeforeTheRelease(t *testing.T) {
	t.Parallel()
	cell := chubbytest.Start(t)
	p := hold(t, cell, "", `trap '' TERM; sleep 100 & trap 'exit 3' USR1; echo started; wait`)
	p.succeed(cell, func() { p.signal(syscall.SIGUSR1) })
	p.exits(3)
}

func TestSignalsArePassedOn(t *testing.T) {
	t.Parallel()
	cell := chubbytest.Start(t)
	for _, s := range []syscall.Signal{syscall.SIGINT, syscall.SIGTERM, syscall.SIGUSR2} {
		p := hold(t, cell, "--try", "echo started; exec sleep 100")
		p.signal(s)
		p.exits(128 + int(s))
	}
	p := hold(t, cell, "--try", polite)
	p.signal(syscall.SIGTERM)
	if !strings.Contains(p.exits(0), "terminated") || p.alive() {
		t.Error("the command has not ended in its own way")
	}
}

func TestInterruptedWaiterLeavesNothing(t *testing.T) {
	t.Parallel()
	cell := chubbytest.Start(t)
	holder := hold(t, cell, "", polite)
	for _, s := range []syscall.Signal{syscall.SIGINT, syscall.SIGTERM} {
		// A session that was left behind would outlast the test's patience.
		waiter := ctl(t, cell, "lock", lockPath, "--lease", "60s", "--", "echo", "ran")
		awaitCounts(t, cell, 2, 2)
		waiter.signal(s)
		if waiter.exits(128+int(s)) != "" {
			t.Error("the command ran")
		}
		awaitCounts(t, cell, 1, 1)
	}
	holder.signal(syscall.SIGTERM)
	holder.exits(0)
	ctl(t, cell, "lock", lockPath, "--try", "--", "true").exits(0)
}
