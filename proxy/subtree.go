package proxy

import (
	"maps"
	"slices"
	"sort"

	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/revision"
	"github.com/chubby/chubby/internal/subscription"
	"github.com/chubby/chubby/internal/treeorder"
)

// How much history a subtree keeps, as the master does; and in an emergency.
const (
	historyBytes          = 8 << 20
	emergencyHistoryBytes = 64 << 10
)

// subtree is a copy of what a follower of one path sees, and its latest changes.
type subtree struct {
	nodes map[string]*chubbyv1.Change
	// sorted is the nodes with parents before children, or nil until that is needed again.
	sorted []*chubbyv1.Change
	// snapshots counts those that have replaced the copy.
	snapshots uint64

	revision, cell  string
	version, serial uint64
	// history has every change after the version floor.
	history []*chubbyv1.Change
	bytes   int
	floor   uint64
}

func weigh(changes ...*chubbyv1.Change) (bytes int) {
	for _, change := range changes {
		bytes += int(subscription.Weight(change))
	}
	return bytes
}

// apply takes a whole group. It trims the history first, so that the latest group is always there.
func (s *subtree) apply(group *chubbyv1.FollowResponse, keepBytes int) {
	s.revision = group.GetRevision()
	s.cell, s.version, _ = revision.Parse(s.revision)
	for s.bytes > keepBytes {
		s.bytes, s.floor = s.bytes-weigh(s.history[0]), s.history[0].GetStat().GetVersion()
		s.history[0], s.history = nil, s.history[1:]
	}
	if group.GetSnapshot() {
		s.nodes, s.sorted, s.snapshots = make(map[string]*chubbyv1.Change, len(group.GetChanges())), nil, s.snapshots+1
		s.history, s.bytes, s.floor, s.serial = nil, 0, s.version, 0
	} else {
		s.history, s.bytes = append(s.history, group.GetChanges()...), s.bytes+weigh(group.GetChanges()...)
	}
	s.serial = max(s.serial, group.GetSerial())
	for _, change := range group.GetChanges() {
		if s.sorted = nil; change.GetDeleted() {
			delete(s.nodes, change.GetPath())
		} else {
			s.nodes[change.GetPath()] = change
		}
	}
}

// backfill extends the history back to a version, from a group that has all changes since.
func (s *subtree) backfill(from uint64, group *chubbyv1.FollowResponse) {
	if cell, upTo, _ := revision.Parse(group.GetRevision()); cell == s.cell && from < s.floor && upTo >= s.floor {
		older := group.GetChanges()[:firstAfter(group.GetChanges(), s.floor)]
		s.history, s.bytes, s.floor = slices.Concat(older, s.history), s.bytes+weigh(older...), from
	}
}

func firstAfter(changes []*chubbyv1.Change, version uint64) int {
	return sort.Search(len(changes), func(i int) bool { return changes[i].GetStat().GetVersion() > version })
}

// after returns the changes since a version that is not below the floor.
func (s *subtree) after(version uint64) *chubbyv1.FollowResponse {
	group := &chubbyv1.FollowResponse{Changes: slices.Clone(s.history[firstAfter(s.history, version):]), Revision: s.revision}
	if n := len(group.GetChanges()); n > 0 {
		group.Serial = group.GetChanges()[n-1].GetStat().GetVersion()
	}
	return group
}

func (s *subtree) snapshot() *chubbyv1.FollowResponse {
	if s.sorted == nil {
		s.sorted = slices.SortedFunc(maps.Values(s.nodes), func(a, b *chubbyv1.Change) int { return treeorder.Compare(a.GetPath(), b.GetPath()) })
	}
	return &chubbyv1.FollowResponse{Changes: s.sorted, Snapshot: true, Revision: s.revision, Serial: s.serial}
}
