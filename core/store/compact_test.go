package store

import "testing"

func TestLargerDatabaseIsCompactedLessOften(t *testing.T) {
	const large = 1 << 20
	for _, c := range []struct {
		name              string
		kept, bytes, want int
		tight             bool
	}{
		{name: "small commits", bytes: 1, want: compactAfterCommits},
		{name: "large commits", kept: smallDatabase, bytes: large, want: compactAfterBytes / large},
		{name: "small commits to a large database", kept: 3 * smallDatabase, bytes: 1, want: 3 * compactAfterCommits},
		{name: "large commits to a large database", kept: 3 * smallDatabase, bytes: large, want: 3 * compactAfterBytes / large},
		{name: "a large database on a full disk", kept: 3 * smallDatabase, bytes: 1, tight: true, want: 1},
	} {
		g := garbage{due: make(chan int64, 1)}
		g.kept.Store(int64(c.kept))
		for revision := int64(1); len(g.due) == 0; revision++ {
			g.add(c.bytes, revision, c.tight)
		}
		if got := <-g.due; got != int64(c.want) {
			t.Errorf("%s: a compaction is due after %d commits, want %d", c.name, got, c.want)
		}
	}
}
