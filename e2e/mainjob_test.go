package e2e

import (
	"fmt"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/e2e/internal/rig"
	"github.com/chubby/chubby/internal/testenv"
)

// TestElectAPrimaryAndFindIt runs the README's commands with the default lease
// and lock-delay. Only the ports differ.
func TestElectAPrimaryAndFindIt(t *testing.T) {
	t.Parallel()
	const name, path = "primary.db.chubby.internal", "/ls/local/names/db/primary"
	cell := rig.Dev(t)
	server := cell.Replicas[0]
	observer := cell.Client(client.Config{CacheBytes: client.NoCache})
	wantPrimary := func(host string) {
		t.Helper()
		server.AwaitDig([]string{host}, name)
		want := `{"host":"` + host + `","port":5432,"while_locked":true}`
		if got := server.Curl("/v1/files" + path); got.Stdout != want {
			t.Fatalf("curl gives %+v, want %s", got, want)
		}
	}

	first := cell.StartCtl("elect", "primary.db", "--addr", "192.0.2.1:5432", "--", "sleep", "1000")
	wantPrimary("192.0.2.1")
	second := cell.StartCtl("elect", "primary.db", "--addr", "192.0.2.2:5432", "--", "sleep", "1000")
	testenv.Eventually(t, func() error {
		if status, err := observer.Status(t.Context()); err != nil || status.GetHandles() < 2 {
			return fmt.Errorf("the second contender has not joined: %v (%w)", status, err)
		}
		return nil
	})
	wantPrimary("192.0.2.1")

	killed := time.Now()
	first.Signal(syscall.SIGKILL)
	server.AwaitDig(nil, name) // In the lock-delay there is no primary.
	wantPrimary("192.0.2.2")
	if took := time.Since(killed); took < api.DefaultLockDelay {
		t.Errorf("the lock passed on after %v, within its lock-delay", took)
	}

	cell.Ctl("put", "/ls/local/kept", "through a crash")
	holder, err := observer.Open(t.Context(), "/ls/local/lock", client.OpenOptions{Write: true, Create: client.MustCreate, Ephemeral: true})
	if err != nil {
		t.Fatal(err)
	}
	sequencer, err := holder.Acquire(t.Context(), client.LockOptions{})
	if err != nil {
		t.Fatal(err)
	}
	before, err := observer.Stat(t.Context(), path)
	if err != nil {
		t.Fatal(err)
	}

	killed = time.Now()
	server.Restart()
	outage := time.Since(killed)

	if got := server.Curl("/v1/files/ls/local/kept"); got.Stdout != "through a crash" {
		t.Errorf("the file after the crash: %+v", got)
	}
	cell.Ctl("sequencer", "check", string(sequencer))
	if got := cell.TryCtl("lock", "/ls/local/lock", "--try", "--", "true"); got.Code != 4 {
		t.Errorf("taking the held lock after the crash: %+v", got)
	}
	if _, err := holder.SetContents(t.Context(), []byte("the same session")); err != nil {
		t.Errorf("the handle after the crash: %v", err)
	}
	// A contender has half its lease left at the least, and must end its command before that is over.
	if outage > api.DefaultLease/3 {
		t.Logf("the restart took %v, so the primary may rightly have stepped down", outage)
		return
	}
	wantPrimary("192.0.2.2")
	if after, err := observer.Stat(t.Context(), path); err != nil || after != before || !second.Running() {
		t.Errorf("the primary's hold was %+v and is %+v (%v); it is running: %t", before, after, err, second.Running())
	}
}

func TestDevPrintsCommandsThatWork(t *testing.T) {
	t.Parallel()
	testenv.Tool(t, "dig")
	testenv.Tool(t, "curl")
	server := rig.Dev(t, "--domain", "svc.test").Replicas[0]
	server.AwaitStdout("curl")
	_, commands, _ := strings.Cut(server.Stdout(), "try:\n\n")
	contend, ask, _ := strings.Cut(commands, "&\n")

	rig.Start(t, rig.Shell(t, contend))
	testenv.Eventually(t, func() error {
		if got := rig.Run(t, rig.Shell(t, ask)); !strings.HasPrefix(got.Stdout, "192.0.2.1\n"+`{"host":"192.0.2.1"`) {
			return fmt.Errorf("%s gives %+v", ask, got)
		}
		return nil
	})
}
