package fault

import (
	"errors"
	"testing"
	"time"

	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/testenv"
)

// TestMasterStalledInItsDatabaseIsReplaced stalls the flush of the database,
// which follows that of the log. Raft then has nothing to write, and so sends
// its heartbeats as if all were well, while the master can read nothing.
func TestMasterStalledInItsDatabaseIsReplaced(t *testing.T) {
	t.Parallel()
	c := startCell(t)
	connection := c.uncached("client")
	testenv.Eventually(t, func() error {
		c.resumeDisks()
		stalled := c.disk(c.master().Server)
		write(t, connection, "/ls/local/file", "kept")
		stalled.Stall()
		time.Sleep(300 * time.Millisecond)
		if !stalled.Stuck() {
			return errors.New("the database was flushed before the stall")
		}
		return nil
	})
	requireContents(t, connection, "/ls/local/file", "kept")
	write(t, connection, "/ls/local/file", "new")
}

// TestClientsLeaveAMasterStalledInItsLog has a holder whose lease is shorter than
// etcd's timeouts. The stalled master does not know that it has been replaced,
// and must not keep the holder from its successor until the lease is over.
func TestClientsLeaveAMasterStalledInItsLog(t *testing.T) {
	t.Parallel()
	c := startCell(t)
	const lease, tries = 4 * time.Second, 3 // On a loaded machine such a session may expire by itself.
	observer := c.uncached("observer")
	for range tries {
		holder := c.client("holder", client.Config{Lease: lease, CacheBytes: client.NoCache})
		handle := open(t, holder, "/ls/local/lock", client.OpenOptions{LockDelay: client.NoLockDelay})
		sequencer := acquire(t, handle, client.LockOptions{})
		old := c.master()
		stallIdleMaster(c, old.Server)
		c.masterAfter(old)
		_, err := handle.SetContents(patient(t), nil)
		if err == nil {
			requireValid(t, observer, sequencer, true)
			return
		}
		t.Log(err)
		holder.Close()
		c.restore()
	}
	t.Errorf("the holder lost its lock in each of %d tries", tries)
}
