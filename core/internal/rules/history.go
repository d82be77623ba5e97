package rules

import (
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/revision"
)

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
		m.history.Add(change)
		m.tellHandles(change)
		m.tellFollowers(change, step)
	})
}
