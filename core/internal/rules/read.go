package rules

import (
	"cmp"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/lease"
)

// target is the part that all read requests share.
type target interface {
	GetHandle() string
	GetPath() string
}

// find returns the node to read, and whether the caller may cache the answer.
func (m *Master) find(c *Call, r target, listing bool) (n *node, cacheable bool, err error) {
	var path string
	switch {
	case r.GetHandle() != "" && r.GetPath() != "":
		return nil, false, api.Errorf(api.ErrInvalid, "a read names a handle or a path, not both")
	case r.GetHandle() != "":
		h, err := m.usable(c, r.GetHandle())
		if err != nil {
			return nil, false, err
		}
		path = h.GetPath()
	default:
		if path, err = m.canonical(r.GetPath()); err != nil {
			return nil, false, err
		}
	}
	if n = m.at(path); n != nil && listing {
		err = n.mustBeDirectory()
	}
	if err := cmp.Or(m.permitRead(c, path), err); err != nil {
		return nil, false, err
	}
	cacheable = m.mayCacheRead(c, lease.Key{Path: path, Listing: listing})
	if n == nil {
		absent := notFound(path)
		absent.Cacheable = cacheable
		return nil, false, absent
	}
	return n, cacheable, nil
}

// permitRead guards the absence of a node too, by the ACL that it would inherit.
func (m *Master) permitRead(c *Call, path string) error {
	m.reads++
	if keeps(c.who.principal, m.nearest(path).stat()) {
		return nil
	}
	return m.permitAt(c.who.principal, toRead, path)
}

// mayCacheRead is mayCache for an answer that permitRead has allowed.
func (m *Master) mayCacheRead(c *Call, key lease.Key) bool {
	n := m.nearest(key.Path)
	list := n.stat().GetAcl().GetRead()
	if n.void {
		return false // Nothing would tell this partition of a change.
	}
	if isCopy(n.stat()) && !m.allows(list, c.who.principal) {
		return false // A proxy would take the mirror for a member of the ACL.
	}
	return m.mayCacheRights(c, list) && (n.path == key.Path || m.mayCache(c, absenceKey(list))) && m.mayCache(c, key)
}

func (m *Master) getContentsAndStat(c *Call, r *chubbyv1.GetContentsAndStatRequest) (*chubbyv1.GetContentsAndStatResponse, error) {
	n, cacheable, err := m.find(c, r, false)
	if err != nil {
		return nil, err
	}
	return &chubbyv1.GetContentsAndStatResponse{Stat: n.stat(), Contents: n.state.GetContents(), Cacheable: cacheable}, nil
}

func (m *Master) getStat(c *Call, r *chubbyv1.GetStatRequest) (*chubbyv1.GetStatResponse, error) {
	n, cacheable, err := m.find(c, r, false)
	if err != nil {
		return nil, err
	}
	return &chubbyv1.GetStatResponse{Stat: n.stat(), Cacheable: cacheable}, nil
}

func (m *Master) readDir(c *Call, r *chubbyv1.ReadDirRequest) (*chubbyv1.ReadDirResponse, error) {
	if r.GetLimit() > api.MaxPageSize {
		return nil, api.Errorf(api.ErrInvalid, "a page of %d entries is over the limit of %d", r.GetLimit(), api.MaxPageSize)
	}
	n, cacheable, err := m.find(c, r, true)
	if err != nil {
		return nil, err
	}
	limit := int(cmp.Or(r.GetLimit(), api.MaxPageSize))
	page := &chubbyv1.ReadDirResponse{Instance: n.stat().GetInstance(), Cacheable: cacheable}
	// No name has a NUL, so this is the first possible name after the given one.
	n.eachChild(r.GetAfter()+"\x00", func(child *node) bool {
		if page.More = len(page.GetEntries()) == limit; !page.GetMore() {
			page.Entries = append(page.Entries, &chubbyv1.DirEntry{Name: nameOf(child.path), Stat: m.shown(c.who.principal, child.stat())})
			if list := child.stat().GetAcl().GetRead(); list != n.stat().GetAcl().GetRead() {
				page.Cacheable = page.GetCacheable() && m.mayCacheRights(c, list)
			}
		}
		return !page.GetMore()
	})
	return page, nil
}
