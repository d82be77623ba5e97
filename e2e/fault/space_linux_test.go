package fault

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/chubby/chubby/e2e/internal/rig"
	"github.com/chubby/chubby/internal/testenv"
)

// smallDisk is a tmpfs in a mount namespace of its own, which needs no root.
// An idle process keeps that, so the disk outlives the replica on it.
type smallDisk struct {
	t *testing.T
	// dir reaches the disk from outside its namespace.
	dir string
}

func newSmallDisk(t *testing.T, megabytes int) smallDisk {
	t.Helper()
	unshare, point := testenv.Tool(t, "unshare"), t.TempDir()
	args := []string{"--map-root-user", "--mount", "sh", "-c", `mount -t tmpfs -o size="$1"m tmpfs "$2" && echo mounted && exec sleep "$3"`, "sh", fmt.Sprint(megabytes), point}
	if trial := rig.Run(t, rig.Command{Path: unshare, Args: append(args, "0")}); trial.Code != 0 {
		testenv.Missing(t, "a tmpfs cannot be mounted in a user namespace: "+trial.Stderr)
	}
	keeper := rig.Start(t, rig.Command{Path: unshare, Args: append(args, "3600")})
	keeper.AwaitStdout("mounted")
	return smallDisk{t, fmt.Sprintf("/proc/%d/root%s", keeper.PID(), point)}
}

// fill takes as many bytes as are free, as another program might. It leaves
// those that the replica gives back meanwhile.
func (d smallDisk) fill() {
	file, err := os.OpenFile(filepath.Join(d.dir, "other"), os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600)
	check(d.t, err)
	defer file.Close()
	var stat syscall.Statfs_t
	check(d.t, syscall.Statfs(d.dir, &stat))
	if _, err := file.Write(make([]byte, stat.Bavail*uint64(stat.Bsize))); !errors.Is(err, syscall.ENOSPC) {
		check(d.t, err)
	}
}

func (d smallDisk) free() { check(d.t, os.Remove(filepath.Join(d.dir, "other"))) }

// startOnSmallDisks gives each replica room for its logs and ballast, and about 30 MiB of data.
func startOnSmallDisks(t *testing.T, size int) (*cell, map[*rig.Server]smallDisk) {
	var made []smallDisk
	for range size { // Before the cell, so that they go after it.
		made = append(made, newSmallDisk(t, 310))
	}
	c, disks := newCell(t, size, *tlsFlag), map[*rig.Server]smallDisk{}
	for i, replica := range c.replicas {
		disks[replica] = made[i]
		replica.Args = append(replica.Args, "--data", filepath.Join(made[i].dir, "data"))
	}
	c.restore()
	return c, disks
}

func (n *tenant) awaitFullDisk() {
	n.t.Helper()
	testenv.Eventually(n.t, func() error {
		if status, err := n.client.Status(patient(n.t)); !strings.Contains(status.GetNoSpace(), "disk") {
			return fmt.Errorf("the status is %v, %w", status, err)
		}
		return nil
	})
}

func TestDisksFilledByOthersRefuseWritesAndRecover(t *testing.T) {
	t.Parallel()
	c, disks := startOnSmallDisks(t, 3)
	n := c.tenant()
	c.requireEqualHashes() // The cell is at rest.
	for _, d := range disks {
		d.fill()
	}
	n.awaitFullDisk()
	n.requireFullButAlive("disk")
	for _, f := range []masterFault{killMaster, restartCell} {
		c.failOver(f)
		c.restore()
		n.requireFullButAlive("disk")
	}
	for _, d := range disks {
		d.free()
	}
	n.requireRecovery()
	c.requireEqualHashes()
}

func TestDiskFilledByTheCellRecoversAfterDeletions(t *testing.T) {
	t.Parallel()
	c, _ := startOnSmallDisks(t, 1)
	n := c.tenant()
	n.fill()
	// etcd frees old log files every 30 s, which can make room again for a while.
	testenv.Eventually(t, func() error {
		n.fill()
		return n.refusal("disk")
	})
	t.Logf("%d files of 256 KiB fitted", len(n.files))
	n.requireAlive()
	n.deleteFiles()
	n.requireRecovery()
}

// TestFollowersOutliveTheirFullDisks fills every disk but the master's.
func TestFollowersOutliveTheirFullDisks(t *testing.T) {
	t.Parallel()
	c, disks := startOnSmallDisks(t, 3)
	n := c.tenant()
	c.requireEqualHashes()
	followers := c.except(c.master().Server)
	for _, replica := range followers {
		disks[replica].fill()
	}
	n.awaitFullDisk()
	n.requireFullButAlive("disk")
	for _, replica := range followers {
		if !replica.Running() {
			t.Errorf("%s has died", replica.Name)
		}
		disks[replica].free()
	}
	n.requireRecovery()
}

// TestReplicaThatDiesOfAFullDiskCatchesUp fills one follower's disk, and again once its ballast has gone.
func TestReplicaThatDiesOfAFullDiskCatchesUp(t *testing.T) {
	t.Parallel()
	c, disks := startOnSmallDisks(t, 3)
	n := c.tenant()
	follower := c.except(c.master().Server)[0]
	testenv.Eventually(t, func() error {
		disks[follower].fill()
		write(t, n.client, "/ls/local/file", largest)
		if follower.Running() {
			return errors.New("the follower still finds room")
		}
		return nil
	})
	if !strings.Contains(follower.Stderr(), "no space left on device") {
		t.Error("the follower does not say why it has stopped")
	}
	write(t, n.client, "/ls/local/file", "the others carry on")
	disks[follower].free()
	c.restore()
	c.requireEqualHashes()
}
