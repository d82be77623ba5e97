package rules

import (
	"fmt"
	"maps"
	"slices"

	"github.com/chubby/chubby/internal/lease"
	"github.com/chubby/chubby/internal/subscription"
)

const MaxFollowerBytes = maxFollowerBytes

// Lease returns the master's side of a session's lease.
func (m *Master) Lease(session string) *lease.Session { return m.sessions[session].lease }

// Durable lists all that a fail-over must keep.
func (m *Master) Durable() []string {
	lines := []string{fmt.Sprintf("cell %s at %d, %d bytes, published %d", m.id, m.version, m.bytes, m.history.Published)}
	add := func(format string, args ...any) { lines = append(lines, fmt.Sprintf(format, args...)) }
	ids := func(handles []*handle) (ids []string) {
		for _, h := range handles {
			ids = append(ids, h.id)
		}
		return ids
	}
	for path, n := range m.nodes {
		var children []string
		n.eachChild("", func(child *node) bool {
			children = append(children, child.path)
			return true
		})
		add("node %s: %v, children %v, %d opens, removal %d, children at %d, expires %t, usage %v", path, n.state, children, n.opens, n.removedAt, n.childrenAt, n.expiry != nil, n.usage)
	}
	for id, s := range m.sessions {
		add("session %s: %v, handles %v, %d waits", id, s.stored, slices.Sorted(maps.Keys(s.handles)), s.waits)
		for slot, c := range s.slots {
			if c.finished && c.err == nil || c.waiter != nil {
				add("call %s/%d/%d: waits %t, %v", id, slot, c.header.GetNumber(), c.waiter != nil, &c.result)
			}
		}
	}
	for id, h := range m.handles {
		add("handle %s: %v, node %t, listed %t", id, h.Handle, h.node != nil, slices.Contains(m.opened[h.GetPath()], h))
	}
	for path, l := range m.locks {
		// A lock that is unused is forgotten when its task next runs.
		if len(l.holders)+len(l.waiters) > 0 || l.exclusiveFrom > 0 {
			add("lock %s: holders %v, waiters %v, delayed %t", path, ids(l.holders), ids(l.waiters), l.exclusiveFrom > 0)
		}
	}
	for _, change := range m.history.Next(m.id, new(subscription.Place)).GetChanges() {
		add("history %08d %s", change.GetStat().GetVersion(), change.GetPath())
	}
	for principal, a := range m.quotas.accounts {
		if a.sessions|a.waiters != 0 {
			add("account %s: %d sessions, %d waiters", principal, a.sessions, a.waiters)
		}
	}
	add("policy: %v, %d public nodes, %d public lists", m.lists, m.publicNodes, m.publicLists)
	slices.Sort(lines)
	return lines
}
