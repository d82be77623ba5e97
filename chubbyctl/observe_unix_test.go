//go:build unix

package main

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/creack/pty"
	"golang.org/x/term"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/chubbytest"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/testenv"
	"github.com/chubby/chubby/internal/testrelay"
)

// awaitOutput runs a command until its output matches, and returns the pattern's groups.
func awaitOutput(t *testing.T, cell *chubbytest.Cell, pattern string, args ...string) (groups []string) {
	t.Helper()
	testenv.Eventually(t, func() error {
		output := ctl(t, cell, args...).exits(0)
		if groups = regexp.MustCompile(pattern).FindStringSubmatch(output); groups == nil {
			return fmt.Errorf("%q prints no %q:\n%s", args, pattern, output)
		}
		return nil
	})
	return groups
}

func decodeOutput[T any](t *testing.T, p *process) (value T) {
	t.Helper()
	if err := json.Unmarshal([]byte(p.exits(0)), &value); err != nil {
		t.Fatal(err)
	}
	return value
}

func TestAnAdminFindsAHolderAndEndsItsSession(t *testing.T) {
	t.Parallel()
	const delay = 2 * time.Second
	cell := chubbytest.Start(t)
	holder := ctl(t, cell, "lock", lockPath, "--lease", "6s", "--lock-delay", delay.String(), "--", "sleep", "1000")
	awaitOutput(t, cell, "holds", "locks")
	waiter := ctl(t, cell, "lock", lockPath, "--", "echo", "ran")
	label := awaitOutput(t, cell, lockPath+` +holds +exclusive +(\w{12}) +admin\n`+lockPath+` +waits +exclusive`, "locks")[1]
	awaitOutput(t, cell, fmt.Sprintf(`%s +admin +127.0.0.1:\d+ +chubbyctl/%d +1 +1 +0 +0 +\S+ of 6s\n`, label, holder.cmd.Process.Pid), "sessions", "--path", lockPath)
	awaitOutput(t, cell, lockPath+" +exclusive +- +2s", "sessions", "show", label)

	answering := func(answer string) *process {
		p := prepareCtl(t, cell, "sessions", "end", label)
		p.cmd.Stdin = strings.NewReader(answer)
		return p.start()
	}
	answering("").fails(exitUsage, "--yes")
	answering("no\n").fails(exitOther, "will lose 1 lock and 1 handle")
	if s := decodeOutput[sessionStatus](t, ctl(t, cell, "sessions", "show", label, "--json")); s.Ending {
		t.Fatal("the session was ended without a yes")
	}

	asked := time.Now()
	answering("Y\r\n").exits(0)
	holder.fails(exitLockLost, "lost the lock")
	if waiter.exits(0); time.Since(asked) < 3*time.Second+delay { // Half of a lease is always left.
		t.Errorf("the lock passed on after %v", time.Since(asked))
	}
	ctl(t, cell, "sessions", "end", "000000000000", "--yes").fails(exitNotFound, "no session")
	ctl(t, cell, "sessions", "end", "", "--yes").exits(exitUsage)
	ctl(t, cell, "sessions", "shwo").fails(exitUsage, "unknown command")
}

func TestLocksNamesWhoHoldsUpAWrite(t *testing.T) {
	t.Parallel()
	const path = api.Root + "/cached"
	cell, relay := startRelayedCell(t)
	ctl(t, cell, "put", path, "old").exits(0)
	if _, err := cell.ClientWith(t, client.Config{Addresses: []string{relay.Address()}, Lease: api.MaxLease}).ReadFile(t.Context(), path); err != nil {
		t.Fatal(err)
	}
	relay.Blackhole(testrelay.Both)
	ctl(t, cell, "put", path, "new")
	label := awaitOutput(t, cell, `WAIT FOR SESSION.*\n`+path+` +(\w{12}) +admin`, "locks", path)[1]
	if all := decodeOutput[[]sessionStatus](t, ctl(t, cell, "sessions", "--blocking", "--json")); len(all) != 1 || all[0].Session != label {
		t.Errorf("the blocking sessions are %+v, want %s", all, label)
	}
}

func TestStatusShowsAFailOverAndALostReplica(t *testing.T) {
	t.Parallel()
	cell := chubbytest.StartReplicas(t, 3)
	ctl(t, cell, "put", api.NamesDir+"/web", "192.0.2.1").exits(0)
	awaitOutput(t, cell, `(?s)(follower +\d+ +0\n.*){2}\nfiles +3\n.*naming +1 +33%.*\n  Commit `, "status")
	// A follower can time a fail-over only once it has seen a master.
	testenv.Eventually(t, func() error {
		if s := decodeOutput[cellStatus](t, ctl(t, cell, "status", "--json")); s.SinceFailOverMs < 2000 {
			return fmt.Errorf("the master is %d ms old", s.SinceFailOverMs)
		}
		return nil
	})
	old := cell.Master()
	cell.Stop(old)
	awaitOutput(t, cell, fmt.Sprintf(`(?s)fail-over took +\d.*\nr%d +\S+ +unreachable +- +-\n`, old+1), "status")
	if s := decodeOutput[cellStatus](t, ctl(t, cell, "status", "--json")); s.Replicas[old].Lag != nil || s.FailOverMs == nil || s.Files != 3 {
		t.Errorf("the status is %+v", s)
	}
}

func TestTopAtATerminal(t *testing.T) {
	t.Parallel()
	cell := chubbytest.Start(t)
	person, terminal, err := pty.Open()
	if err != nil {
		testenv.Missing(t, "a pseudo-terminal: "+err.Error())
	}
	var shown transcript
	var reader sync.WaitGroup
	reader.Go(func() { _, _ = io.Copy(&shown, person) })
	t.Cleanup(func() {
		terminal.Close()
		person.Close()
		reader.Wait()
	})
	before, _ := term.GetState(int(terminal.Fd()))
	top := prepareCtl(t, cell, "top", "--interval", "100ms")
	top.cmd.Stdin, top.cmd.Stdout, top.cmd.Env = terminal, terminal, append(top.cmd.Env, "TERM=xterm")
	top.start()
	shown.await(t, "1 of 1 replicas up")

	ctl(t, cell, "put", api.Root+"/busy\u202e", "x").exits(0)
	shown.await(t, api.Root+`/busy\u202e`)
	cell.Stop(0)
	shown.await(t, "NO ANSWER")
	cell.Restart(0)
	shown.await(t, "epoch 2")

	if _, err := person.WriteString("q"); err != nil {
		t.Fatal(err)
	}
	top.exits(0)
	shown.await(t, leaveScreen)
	if after, _ := term.GetState(int(terminal.Fd())); *after != *before {
		t.Error("the terminal was left in another mode")
	}
	awaitOutput(t, cell, `PRINCIPAL\n\S+ +\S+ +admin\n`, "top")
}

func TestTopFitsItsRoom(t *testing.T) {
	many := make(rates, 100)
	for room := -3; room < 250; room++ {
		if got, want := len(activity{Calls: many, Principals: many[:2], Paths: many}.lines(room)), 8+min(max(room, 0), 202); got != want {
			t.Fatalf("with room for %d rates there are %d lines, want %d", room, got, want)
		}
	}
}

func TestReadyWaitsAndSaysWhyNot(t *testing.T) {
	t.Parallel()
	var refusals atomic.Int64
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if refusals.Add(-1) >= 0 || r.URL.Path != "/readyz" {
			http.Error(w, "dns: no names yet", http.StatusServiceUnavailable)
		}
	}))
	defer server.Close()
	ready := func(wait string) (int, string) {
		var stderr strings.Builder
		return (&app{stdout: io.Discard, stderr: &stderr}).run([]string{"ready", server.Listener.Addr().String(), "--wait", wait}), stderr.String()
	}
	refusals.Store(1000)
	if status, stderr := ready("2s"); status != exitUnavailable || !strings.Contains(stderr, "dns: no names yet") {
		t.Errorf("exit %d: %s", status, stderr)
	}
	refusals.Store(2)
	if status, stderr := ready("45s"); status != 0 || refusals.Load() != -1 {
		t.Errorf("exit %d: %s", status, stderr)
	}
}

func TestCertsIfMissingMakesThemOnce(t *testing.T) {
	dir := t.TempDir()
	if err := os.Mkdir(filepath.Join(dir, "r1"), 0o700); err != nil {
		t.Fatal(err)
	}
	create := func(members string) (int, string) {
		status := (&app{stdout: io.Discard, stderr: io.Discard}).run([]string{"certs", "new", dir, "--if-missing", "--members", members})
		key, _ := os.ReadFile(filepath.Join(dir, "r1", "key.pem"))
		return status, string(key)
	}
	_, first := create("r1=a")
	for members, want := range map[string]int{"r1=a": 0, "r1=a,r2=b,r3=c": exitConflict} {
		if status, key := create(members); status != want || key != first || key == "" {
			t.Errorf("%s: exit %d, want %d; the key is the same: %t", members, status, want, key == first)
		}
	}
}
