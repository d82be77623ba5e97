package rules

import (
	"maps"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/lease"
	"github.com/chubby/chubby/internal/subscription"
)

// right is one of a node's three ACLs.
type right string

const (
	toRead   right = "read"
	toWrite  right = "write or lock"
	toChange right = "change the ACL names of"
)

// policy is who may do what.
type policy struct {
	lists  map[string]members // by ACL name
	users  map[string]*user   // by name
	tokens map[tokenHash]*user
	// publicNodes counts the nodes, and publicLists the ACL files, that give anonymous callers some right.
	publicNodes, publicLists int
	// policyAt is the version of this master's latest change to who may read what.
	policyAt uint64
}

// allows denies everyone if the ACL has no file.
func (p *policy) allows(list, principal string) bool {
	return list == api.Everyone || p.lists[list].has(principal)
}

func (p *policy) mayRead(principal string, stat *chubbyv1.Stat) bool {
	return p.allows(stat.GetAcl().GetRead(), principal)
}

// permit is asked at every call, and not only at Open, so that no handle outlives a right.
func (m *Master) permit(principal string, r right, n *node) error {
	var list string
	switch acl := n.stat().GetAcl(); r {
	case toRead:
		list = acl.GetRead()
	case toWrite:
		list = acl.GetWrite()
	case toChange:
		list = acl.GetChange()
	}
	switch {
	case r != toRead && isCopy(n.stat()):
		return readOnly(principal, r, n)
	case m.allows(list, principal):
		return nil
	case m.lists[list] == nil:
		return api.Errorf(api.ErrPermission, "%q may not %s %q: the ACL %q has no file %s", principal, r, n.path, list, aclPath(list))
	default:
		return api.Errorf(api.ErrPermission, "%q may not %s %q: it is not in the ACL %q", principal, r, n.path, list)
	}
}

// permitAt judges a path that may have no node as if it had one, so that a denial does not tell which.
func (m *Master) permitAt(principal string, r right, path string) error {
	return m.permit(principal, r, &node{path: path, state: m.nearest(path).state})
}

// permitKnowing guards the news of whether a node exists, which a writer would learn anyway.
func (m *Master) permitKnowing(principal, path string) error {
	if m.permitAt(principal, toWrite, path) == nil {
		return nil
	}
	return m.permitAt(principal, toRead, path)
}

func (m *Master) permitAdmin(c *Call) error {
	if m.allows(api.Admins, c.who.principal) {
		return nil
	}
	return api.Errorf(api.ErrPermission, "%q may not administer the cell: it is not in the ACL %q", c.who.principal, api.Admins)
}

// shown hides what a stat says of contents that the principal may not read.
func (p *policy) shown(principal string, stat *chubbyv1.Stat) *chubbyv1.Stat {
	if p.mayRead(principal, stat) || keeps(principal, stat) {
		return stat
	}
	hidden := proto.CloneOf(stat)
	hidden.Checksum, hidden.Size = 0, 0
	return hidden
}

// checkACLNames keeps the ACL directory to admins, whatever names are asked for.
func checkACLNames(path string, acl *chubbyv1.ACL) error {
	other := func(name string) bool { return name != "" && name != api.Admins }
	if (path == api.ACLDir || isACL(path)) && (other(acl.GetWrite()) || other(acl.GetChange())) {
		return api.Errorf(api.ErrInvalid, "only %q may write or change %q; just its read ACL can be set", api.Admins, path)
	}
	return nil
}

// mayCacheRights notes that what the caller caches depends on these ACLs and on
// its own credentials. A change to any of them then empties its cache first.
func (m *Master) mayCacheRights(c *Call, lists ...string) bool {
	for _, list := range lists {
		if list != api.Everyone && !m.mayCache(c, lease.Key{Path: aclPath(list)}) {
			return false
		}
	}
	for _, u := range [2]*user{c.who.user, c.who.via.user} {
		if u != nil && !m.mayCache(c, u.key()) {
			return false
		}
	}
	return c.who.via.principal == "" || m.mayCache(c, lease.Key{Path: aclPath(api.Proxies)})
}

// absenceKey stands for the cached absences that directories with this read ACL
// have allowed. No node has its path, since the ACL directory holds only files.
func absenceKey(list string) lease.Key { return lease.Key{Path: aclPath(list) + "/absent"} }

// notePolicy keeps the policy in step with a node's change from old, which may be nil, to next.
func (m *Master) notePolicy(old, next *chubbyv1.Change) {
	m.publicNodes += public(next) - public(old)
	if !isACL(next.GetPath()) {
		return
	}
	name := nameOf(next.GetPath())
	if m.lists[name].has(api.Anonymous) {
		m.publicLists--
	}
	delete(m.lists, name)
	if list, err := parseACL(next.GetContents()); err == nil && !next.GetDeleted() {
		if m.lists[name] = list; list.has(api.Anonymous) {
			m.publicLists++
		}
	}
}

func public(state *chubbyv1.Change) int {
	acl := state.GetStat().GetAcl()
	if !state.GetDeleted() && (acl.GetRead() == api.Everyone || acl.GetWrite() == api.Everyone || acl.GetChange() == api.Everyone) {
		return 1
	}
	return 0
}

// changesReaders reports whether a change may alter what a follower of path can see.
func changesReaders(change *chubbyv1.Change, path string) bool {
	return subscription.ChangesACL(change) || change.GetReadersChanged() && within(change.GetPath(), path)
}

func within(path, root string) bool {
	rest, ok := strings.CutPrefix(path, root)
	return ok && (rest == "" || rest[0] == '/')
}

// review ends or restarts the subscriptions that a change has altered the
// rights of. Before it, the node had the read ACL oldName or, if it is an ACL
// file, the members oldList.
func (m *Master) review(change *chubbyv1.Change, oldName string, oldList members) {
	path := change.GetPath()
	if change.GetReadersChanged() {
		m.policyAt = m.version
		m.revokeUnreadable(m.opened[path])
		m.restartFollowers(func(f *Follower) bool {
			return (within(path, f.path) || m.nearest(f.path).path == path) &&
				m.allows(oldName, f.who.principal) != m.mayRead(f.who.principal, change.GetStat())
		})
	}
	if name := nameOf(path); isACL(path) && !maps.Equal(oldList, m.lists[name]) {
		m.policyAt = m.version
		m.revokeUnreadable(slices.Collect(maps.Values(m.handles)))
		if name == api.Proxies {
			m.recallUnbacked()
		}
		m.restartFollowers(func(f *Follower) bool {
			return oldList.has(f.who.principal) != m.lists[name].has(f.who.principal) || m.stillStands(f.who) != nil
		})
	}
}

var errRevoked = api.Errorf(api.ErrPermission, "the handle has ended, since its principal may no longer read the node")

// revokeUnreadable ends the subscriptions of those handles that may no longer
// have them. A lock stays held until its holder lets go, since that may not know yet.
func (m *Master) revokeUnreadable(handles []*handle) {
	var denied []*handle
	for _, h := range handles {
		if s := h.session; h.GetEvents() != 0 && (h.node != nil || h.isTwin()) && s != nil && !s.ended && !m.mayHear(h) {
			denied = append(denied, h)
		}
	}
	slices.SortFunc(denied, func(a, b *handle) int { return strings.Compare(a.id, b.id) })
	for _, h := range denied {
		h.Events, h.Revoked = 0, true
		m.stopWaiting(h, errRevoked)
		m.saveHandle(h)
		m.tellRevoked(h)
	}
}

// tellRevoked needs no room in the backlog: a handle is told once in an epoch, or again after it fell behind.
func (m *Master) tellRevoked(h *handle) {
	events := h.subscription().Emit(nil, subscription.AccessRevoked, "")
	m.afterCommit(func() { h.session.lease.Notify(events, 0) })
}

// RestoreAdmin adds a principal to the ACL "admins". It is for an operator who can start the replica.
func (m *Master) RestoreAdmin(now Now, principal string) {
	m.enter(now)
	defer m.leave()
	path := aclPath(api.Admins)
	m.spawn(func() bool {
		if m.allows(api.Admins, principal) || !m.config.Place.HoldsPolicy() {
			return true
		}
		if m.trip().patience = forever; m.guard(path) != nil || !m.clearToReplace(path) {
			return false
		}
		names := append(slices.Sorted(maps.Keys(m.lists[api.Admins])), principal, "")
		m.operate(path, &chubbyv1.Operation{Action: &chubbyv1.Operation_Put{Put: &chubbyv1.Put{Contents: []byte(strings.Join(names, "\n"))}}})
		m.audit(actor{}, "admin_restored", principal, "")
		return true
	})
}

// OpenToAll reports whether any caller may write the cell's root.
func (m *Master) OpenToAll() bool { return m.permitAt(api.Anonymous, toWrite, api.Root) == nil }
