package mirror

import (
	"fmt"
	"testing"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/chubbytest"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/testenv"
)

func TestASubtreeAndAFileAreMirroredBetweenPartitionedCells(t *testing.T) {
	t.Parallel()
	partitioned := func() site {
		cell := chubbytest.StartPartitions(t, 3)
		return site{cell.ClientWith(t, client.Config{CacheBytes: client.NoCache}), t, cell}
	}
	const file = api.Root + "/file"
	source, target := partitioned(), partitioned()
	start(source, target, paths(to, to))
	start(source, target, paths(file, file))
	// Once AtLeast allows a read of the copy, that has the write.
	arrives := func(path, contents string) {
		t.Helper()
		written := source.put(path, contents)
		testenv.Eventually(t, func() error {
			_, err := target.AtLeast(t.Context(), path, written)
			return err
		})
		target.has(path, contents)
	}
	for partition := range 3 {
		arrives(file, fmt.Sprint(partition))
		for dir := range 6 {
			arrives(fmt.Sprint(to, "/", dir, "/a"), fmt.Sprint(partition))
		}
		source.cell.Restart(partition)
		target.cell.Restart(partition)
		gone := fmt.Sprint(to, "/", partition)
		source.remove(gone+"/a", gone)
		target.await(gone, absent)
	}
}
