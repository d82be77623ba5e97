package fault

import (
	"fmt"
	"testing"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
)

// TestReplicaRebuiltFromASnapshotCanBeMaster keeps a replica down for more than
// raft's log and the master's journal hold, which no round of TestRandomFaults does.
func TestReplicaRebuiltFromASnapshotCanBeMaster(t *testing.T) {
	t.Parallel()
	const largeFiles, commits = 36, 1000
	c := startCell(t)
	connection := c.uncached("client")
	write(t, connection, "/ls/local/deleted", "")
	master := c.master()
	absent, other := c.except(master.Server)[0], c.except(master.Server)[1]
	absent.Kill()

	sequencer := acquire(t, open(t, connection, "/ls/local/lock", client.OpenOptions{}), client.LockOptions{})
	check(t, connection.Remove(patient(t), "/ls/local/deleted"))
	for i := range largeFiles {
		write(t, connection, fmt.Sprint("/ls/local/large", i), largest)
	}
	for i := range commits {
		write(t, connection, "/ls/local/count", fmt.Sprint(i+1))
	}
	c.restore()
	c.requireEqualHashes()

	// Of the two that will be left, only the rebuilt one has the last write.
	other.Kill()
	write(t, connection, "/ls/local/last", "kept")
	master.Kill()
	c.start(other)
	requireContents(t, connection, "/ls/local/last", "kept")
	requireContents(t, connection, "/ls/local/count", fmt.Sprint(commits))
	for i := range largeFiles {
		requireContents(t, connection, fmt.Sprint("/ls/local/large", i), largest)
	}
	requireKind(t, errorOf(connection.Stat(patient(t), "/ls/local/deleted")), api.ErrNotFound)
	requireValid(t, connection, sequencer, true)
}
