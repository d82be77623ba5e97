package rules

import (
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/revision"
)

// How much history is kept, for subscribers to resume from.
const (
	historyChanges = 10_000
	historyBytes   = 8 << 20
)

// history is the latest durable changes. Their versions are consecutive, and end at published.
type history struct {
	changes   []*chubbyv1.Change
	bytes     int64
	published uint64
}

func weight(change *chubbyv1.Change) int64 { return cost(change.GetPath(), change.GetContents()) }

func (h *history) add(change *chubbyv1.Change) {
	h.changes = append(h.changes, change)
	h.bytes += weight(change)
	h.published = change.GetStat().GetVersion()
	for len(h.changes) > historyChanges || h.bytes > historyBytes {
		h.bytes -= weight(h.changes[0])
		h.changes[0], h.changes = nil, h.changes[1:]
	}
}

// after returns the durable changes after a version, if all are still kept.
func (h *history) after(version uint64) ([]*chubbyv1.Change, bool) {
	if version > h.published || h.published-version > uint64(len(h.changes)) {
		return nil, false
	}
	return h.changes[len(h.changes)-int(h.published-version):], true
}

func (m *Master) revision(version uint64) string { return revision.Format(m.id, version) }

// versionOf returns the version that a revision of this cell stands for.
func (m *Master) versionOf(text string) (uint64, bool) {
	id, version, ok := revision.Parse(text)
	return version, ok && id == m.id
}

// announce has a change published once it is durable.
func (m *Master) announce(change *chubbyv1.Change) {
	if m.step == nil {
		m.step = &audience{}
	}
	step := m.step
	m.afterCommit(func() {
		m.history.add(change)
		m.tellHandles(change)
		m.tellFollowers(change, step)
	})
}
