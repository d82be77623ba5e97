package store

import (
	"context"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
)

// Old etcd revisions are never read. They are dropped after this much writing.
const (
	compactAfterCommits = 4096
	compactAfterBytes   = 8 << 20
)

// garbage counts what has been written since a compaction was last due.
type garbage struct {
	commits, bytes int
	due            chan int64
}

func (g *garbage) add(bytes int, revision int64, tight bool) {
	g.commits++
	if g.bytes += bytes; !tight && g.commits < compactAfterCommits && g.bytes < compactAfterBytes {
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
