package store

import (
	"context"
	"sync/atomic"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
)

// Old etcd revisions are never read. They are dropped after this much writing.
const (
	compactAfterCommits = 4096
	compactAfterBytes   = 8 << 20
	// A compaction visits every key, so both are multiplied by how many times
	// the database holds this. Its cost for each write then stays the same.
	smallDatabase = 4 * compactAfterBytes
)

// garbage counts what has been written since a compaction was last due.
type garbage struct {
	commits, bytes int
	due            chan int64
	// kept is the bytes of the database that the last compaction left in use.
	kept atomic.Int64
}

func (g *garbage) add(bytes int, revision int64, tight bool) {
	g.commits++
	scale := max(1, int(g.kept.Load()/smallDatabase))
	if g.bytes += bytes; !tight && g.commits/scale < compactAfterCommits && g.bytes/scale < compactAfterBytes {
		return
	}
	select {
	case <-g.due: // A later revision replaces it.
	default:
	}
	g.due <- revision
	g.commits, g.bytes = 0, 0
}

// Compact drops old revisions whenever that is due, until ctx ends. It starts
// with what earlier terms left, which may each have been too short to do it.
func (t *Term) Compact(ctx context.Context) {
	for revision := t.claimedAt; ; {
		if take(ctx, t.store.compacting) != nil {
			return
		}
		// Physical waits for the work, so that no backlog of compactions builds up.
		_, err := t.store.server.Compact(ctx, &pb.CompactionRequest{Revision: revision, Physical: true})
		<-t.store.compacting
		t.garbage.kept.Store(t.store.server.Backend().SizeInUse())
		if err != nil && ctx.Err() == nil {
			t.store.config.Logger.Warn("compaction failed and will be tried again", "error", err)
		}
		select {
		case revision = <-t.garbage.due:
		case <-ctx.Done():
			return
		}
	}
}
