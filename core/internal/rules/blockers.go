package rules

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/lease"
)

// blocks returns the oldest key that matters, or any if matters is nil, for
// which a writer waits for s. An absent session holds up all writers, and has no key.
func (m *Master) blocks(s *session, matters func(lease.Key) bool) (_ lease.Key, since time.Duration, _ bool) {
	if s.lease.Absent() {
		return lease.Key{}, 0, true
	}
	for key, at := range m.leases.Awaited(s.lease) {
		if matters == nil || matters(key) {
			return key, at, true
		}
	}
	return lease.Key{}, 0, false
}

// listBlockers names no path that the caller could not have learned by trying to write.
func (m *Master) listBlockers(c *Call, r *chubbyv1.ListBlockersRequest) (*chubbyv1.ListBlockersResponse, error) {
	root, err := m.canonical(r.GetPath())
	if err != nil {
		return nil, err
	}
	if err := cmp.Or(m.guard(root), m.permitKnowing(c.who.principal, root)); err != nil {
		return nil, err
	}
	admin := m.allows(api.Admins, c.who.principal)
	matters := func(key lease.Key) bool {
		if key.Listing && key.Path == parentOf(root) { // It shows root's metadata.
			return true
		}
		return within(key.Path, root) && (admin || m.permitKnowing(c.who.principal, key.Path) == nil)
	}
	var blockers []*chubbyv1.Blocker
	for _, s := range m.sessions {
		if key, since, blocking := m.blocks(s, matters); blocking {
			path := key.Path
			if strings.HasPrefix(path, api.ACLDir+"/") && !isACL(path) { // A key that stands for rights.
				path = parentOf(path)
			}
			blockers = append(blockers, &chubbyv1.Blocker{
				SessionLabel: s.label.String(), Principal: s.principal(), Path: path,
				WaitedMs: (m.now.Mono - since).Milliseconds(), LeaseLeftMs: m.leaseLeftMs(s),
			})
		}
	}
	slices.SortFunc(blockers, func(a, b *chubbyv1.Blocker) int {
		return cmp.Or(cmp.Compare(b.GetWaitedMs(), a.GetWaitedMs()), cmp.Compare(a.GetSessionLabel(), b.GetSessionLabel()))
	})
	return &chubbyv1.ListBlockersResponse{Blockers: blockers[:min(len(blockers), maxListedPaths)], Count: uint64(len(blockers))}, nil
}
