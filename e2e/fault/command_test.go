package fault

import (
	"errors"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/e2e/fault/internal/network"
)

func TestLockedCommandDoesNotNoticeFailOvers(t *testing.T) {
	t.Parallel()
	c := startCell(t)
	const script = `trap 'echo signalled' TERM INT HUP CONT; echo "$CHUBBY_SEQUENCER"; until [ -e finish ]; do sleep 0.1; done; exit 42`
	command := c.startCtl("lock", "/ls/local/lock", "--lease", "30s", "--", "sh", "-c", script)
	command.AwaitStdout("\n")
	printed := command.Stdout()
	observer := c.uncached("observer")

	for _, f := range []masterFault{killMaster, stopMaster, pauseMaster, cutOffMaster} {
		c.failOver(f)
		requireValid(t, observer, api.Sequencer(strings.TrimSpace(printed)), true)
		c.restore()
	}
	check(t, os.WriteFile(filepath.Join(command.Dir, "finish"), nil, 0o600))
	if code := command.Wait(); code != 42 || command.Stdout() != printed || command.Stderr() != "" {
		t.Errorf("exit %d, with %q and %q", code, command.Stdout(), command.Stderr())
	}
	_, err := open(t, observer, "/ls/local/lock", client.OpenOptions{}).TryAcquire(patient(t), client.LockOptions{})
	check(t, err)
}

// TestCutOffCommandEndsBeforeTheNextHolderStarts has no lock-delay to help, and a command that ignores SIGTERM.
func TestCutOffCommandEndsBeforeTheNextHolderStarts(t *testing.T) {
	t.Parallel()
	c := startCell(t)
	const script = `trap '' TERM; echo $$; while :; do sleep 0.1; done`
	command := c.startCtl("lock", "/ls/local/lock", "--lease", "6s", "--lock-delay", "0", "--", "sh", "-c", script)
	command.AwaitStdout("\n")
	pid, err := strconv.Atoi(strings.TrimSpace(command.Stdout()))
	check(t, err)
	next := open(t, c.uncached("next"), "/ls/local/lock", client.OpenOptions{})

	c.cutOff(network.Stranger)
	acquire(t, next, client.LockOptions{})
	if err := syscall.Kill(pid, 0); !errors.Is(err, syscall.ESRCH) {
		t.Errorf("the lock has a new holder, and the old one's command is still there (%v)", err)
	}
	if code := command.Wait(); code != 7 {
		t.Errorf("exit %d, want 7 for a lost lock", code)
	}
}
