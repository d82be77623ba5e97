package rules

import (
	"cmp"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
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
	return &chubbyv1.SetContentsResponse{Stat: m.apply(n, next)}, nil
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
	if err := cmp.Or(checkACL(r.GetAcl()), compare(n.path, "ACL generation", r.IfGeneration, n.stat().GetAclGeneration())); err != nil {
		return nil, err
	}
	if !m.clear(n.path) {
		return nil, errBlocked
	}
	next := n.draft()
	next.Stat.Acl = overrideACL(n.stat().GetAcl(), r.GetAcl())
	next.Stat.AclGeneration++
	return &chubbyv1.SetACLResponse{Stat: m.apply(n, next)}, nil
}

func (m *Master) delete(c *Call, r *chubbyv1.DeleteRequest) (*chubbyv1.DeleteResponse, error) {
	h, err := m.writable(c, r.GetHandle())
	if err != nil {
		return nil, err
	}
	if err := h.node.checkRemove(); err != nil {
		return nil, err
	}
	if !m.tryRemove(h.node) {
		return nil, errBlocked
	}
	if h.GetHold() != nil {
		m.endHold(h, nil) // This holder knows.
	}
	return &chubbyv1.DeleteResponse{}, nil
}
