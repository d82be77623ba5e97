package rules

import (
	"cmp"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
)

const (
	maxListedParties = 100
	lockPageBytes    = 1 << 20
)

// listLocks leaves out the locks of nodes that the caller may not read.
func (m *Master) listLocks(c *Call, r *chubbyv1.ListLocksRequest) (*chubbyv1.ListLocksResponse, error) {
	root, err := m.canonical(r.GetPath())
	if err != nil {
		return nil, err
	}
	if err := cmp.Or(m.guard(root), m.permitRead(c, root)); err != nil {
		return nil, err
	}
	// Only the first paths are kept and sorted, so that a page costs one pass.
	var paths []string
	var beyond string
	trim := func() {
		if slices.Sort(paths); len(paths) > api.MaxPageSize {
			paths, beyond = paths[:api.MaxPageSize], paths[api.MaxPageSize]
		}
	}
	for path, l := range m.locks {
		inUse := len(l.holders)+len(l.waiters) > 0 || l.exclusiveFrom > m.now.Mono
		if inUse && path > r.GetAfter() && (beyond == "" || path < beyond) && within(path, root) && m.mayRead(c.who.principal, m.nearest(path).stat()) {
			if paths = append(paths, path); len(paths) == 2*api.MaxPageSize {
				trim()
			}
		}
	}
	trim()
	page, size := &chubbyv1.ListLocksResponse{More: beyond != ""}, 0
	for _, path := range paths {
		if size >= lockPageBytes {
			page.More = true
			break
		}
		l := m.locks[path]
		state := &chubbyv1.LockState{
			Path: path, Holders: lockParties(l.holders), Waiters: lockParties(l.waiters),
			HolderCount: uint32(len(l.holders)), WaiterCount: uint32(len(l.waiters)),
			DelayMs: max(0, l.delayLeft(exclusive, m.now.Mono)+time.Millisecond-1).Milliseconds(),
		}
		page.Locks, size = append(page.Locks, state), size+proto.Size(state)
	}
	return page, nil
}

func lockParties(handles []*handle) (parties []*chubbyv1.LockParty) {
	for _, h := range handles[:min(len(handles), maxListedParties)] {
		party := &chubbyv1.LockParty{SessionLabel: labelOf(h.GetSession()).String(), Mode: max(h.GetHold().GetMode(), h.GetWait().GetMode())}
		if h.session != nil && !h.session.ended {
			party.Principal = h.session.principal()
		}
		parties = append(parties, party)
	}
	return parties
}
