package rules

import (
	"cmp"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/lease"
)

// compare checks an optional compare-and-swap.
func compare(path, what string, want *uint64, have uint64) error {
	if want != nil && *want != have {
		return api.Errorf(api.ErrConditionFailed, "the %s of %q is %d, not %d", what, path, have, *want)
	}
	return nil
}

func (m *Master) setContents(c *Call, r *chubbyv1.SetContentsRequest) (*chubbyv1.SetContentsResponse, error) {
	h, err := m.writable(c, r.GetHandle())
	if err != nil {
		return nil, err
	}
	n := h.node
	if err := cmp.Or(m.admitWrite(n, r.GetContents()), compare(n.path, "content generation", r.IfGeneration, n.stat().GetContentGeneration())); err != nil {
		return nil, err
	}
	if !m.clear(n.path) {
		return nil, errBlocked
	}
	next := n.draft()
	m.write(next, r.GetContents(), h)
	return &chubbyv1.SetContentsResponse{Stat: m.shown(c.who.principal, m.apply(n, next))}, nil
}

func checkACL(acl *chubbyv1.ACL) error {
	for _, name := range []string{acl.GetRead(), acl.GetWrite(), acl.GetChange()} {
		if name == "" {
			continue
		}
		if err := api.CheckComponent(name); err != nil {
			return api.Errorf(api.ErrInvalid, "ACL %w", err)
		}
	}
	return nil
}

func overrideACL(old, given *chubbyv1.ACL) *chubbyv1.ACL {
	if given.GetRead() == "" && given.GetWrite() == "" && given.GetChange() == "" {
		return old
	}
	return &chubbyv1.ACL{
		Read:   cmp.Or(given.GetRead(), old.GetRead()),
		Write:  cmp.Or(given.GetWrite(), old.GetWrite()),
		Change: cmp.Or(given.GetChange(), old.GetChange()),
	}
}

func (m *Master) setACL(c *Call, r *chubbyv1.SetACLRequest) (*chubbyv1.SetACLResponse, error) {
	h, err := m.usable(c, r.GetHandle())
	if err != nil {
		return nil, err
	}
	n := h.node
	if !h.GetChangeAcl() {
		return nil, api.Errorf(api.ErrPermission, "the handle on %q was not opened for changing its ACL names", n.path)
	}
	if err := cmp.Or(m.permit(c.who.principal, toChange, n), checkACL(r.GetAcl()), checkACLNames(n.path, r.GetAcl()),
		compare(n.path, "ACL generation", r.IfGeneration, n.stat().GetAclGeneration())); err != nil {
		return nil, err
	}
	next, readers := n.draft(), n.stat().GetAcl().GetRead()
	next.Stat.Acl = overrideACL(n.stat().GetAcl(), r.GetAcl())
	m.raise(&next.Stat.AclGeneration)
	stale := staleAfterChange([]string{n.path})
	if next.ReadersChanged = next.GetStat().GetAcl().GetRead() != readers; next.GetReadersChanged() {
		stale = append(stale, lease.Key{Path: n.path, Listing: true}, absenceKey(readers))
	}
	if err := m.recall(n, false, r.GetAcl().GetRead()); err != nil {
		return nil, err
	}
	if !m.clearKeys([]string{n.path}, stale) {
		return nil, errBlocked
	}
	return &chubbyv1.SetACLResponse{Stat: m.shown(c.who.principal, m.apply(n, next))}, nil
}

func (m *Master) delete(c *Call, r *chubbyv1.DeleteRequest) (*chubbyv1.DeleteResponse, error) {
	h, err := m.writable(c, r.GetHandle())
	if err != nil {
		return nil, err
	}
	if err := h.node.checkRemove(); err != nil {
		return nil, err
	}
	if err := m.recall(h.node, true, ""); err != nil {
		return nil, err
	}
	if !m.tryRemove(h.node) {
		return nil, errBlocked
	}
	return &chubbyv1.DeleteResponse{}, nil
}
