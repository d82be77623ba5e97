package rules

import (
	"cmp"
	"slices"

	"github.com/cespare/xxhash/v2"
	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/lease"
	"github.com/chubby/chubby/internal/mirrorstate"
)

// A copy is a node that a mirror keeps. Its ACL names are the original's, and so
// cannot say who writes it here. The mark in its Stat does, and like an ACL name
// the mark of a directory also guards the creation of its children.

func isCopy(stat *chubbyv1.Stat) bool { return stat.GetMirror() != nil }

// keeps reports whether the node is a copy that the principal has made.
func keeps(principal string, stat *chubbyv1.Stat) bool {
	return isCopy(stat) && stat.GetMirror().GetPrincipal() == principal
}

func readOnly(principal string, r right, n *node) error {
	return api.Errorf(api.ErrPermission, "%q may not %s %q: it is part of a read-only copy, which the mirror %q keeps; change the source",
		principal, r, n.path, n.stat().GetMirror().GetName())
}

func checkCopyForm(op *chubbyv1.Operation) error {
	c := op.GetCopy()
	switch {
	case c == nil:
		return nil
	case op.GetRemove() != nil || op.GetPut().GetExpiry() != nil || c.GetExpiresUnixMs() < 0:
		return api.Errorf(api.ErrInvalid, "the copy of %.100q comes with a removal, an expiry of the put's own, or an expiry before 1970", op.GetPath())
	}
	if err := api.CheckComponent(c.GetMirror()); err != nil {
		return api.Errorf(api.ErrInvalid, "the mirror's %w", err)
	}
	return checkACL(c.GetAcl())
}

// permitOperation takes the sequencers at their word. The commit checks them next.
func (m *Master) permitOperation(principal, path string, op *chubbyv1.Operation, sequencers []string) error {
	// The node's own mark counts or, for a new node, its directory's.
	guard, c := m.nearest(path).stat(), op.GetCopy()
	releases := c == nil && op.GetAmend() != nil
	switch {
	case releases && m.allows(api.Admins, principal):
		return nil
	case c != nil && isCopy(guard) && c.GetMirror() != guard.GetMirror().GetName():
	case keeps(principal, guard) && (c != nil || releases || op.GetRemove() != nil) && m.namesLock(sequencers, guard.GetMirror().GetName()):
		return m.permitCopyAt(principal, path, c)
	case c != nil && !isCopy(guard):
		return cmp.Or(m.permitAt(principal, toWrite, path), m.permitNewCopy(principal, path, c, sequencers), m.permitCopyAt(principal, path, c))
	}
	return m.permitAt(principal, toWrite, path)
}

// namesLock reports whether one of the sequencers claims an exclusive hold on a mirror's lock.
func (m *Master) namesLock(sequencers []string, mirror string) bool {
	return slices.ContainsFunc(sequencers, func(sequencer string) bool {
		hold, err := api.Sequencer(sequencer).Hold()
		if err != nil || hold.Shared {
			return false
		}
		path, _ := m.canonical(hold.Path)
		return path == api.MirrorLock(mirror)
	})
}

// permitNewCopy guards a copy that is created in an ordinary directory, or made of an ordinary node.
func (m *Master) permitNewCopy(principal, path string, c *chubbyv1.Copy, sequencers []string) error {
	switch n := m.nodes[path]; {
	case !m.namesLock(sequencers, c.GetMirror()):
		return api.Errorf(api.ErrPermission, "%q may not make %q a copy without the sequencer of an exclusive hold on %q", principal, path, api.MirrorLock(c.GetMirror()))
	case slices.Contains(builtIn, path) || path == aclPath(api.Admins) || path == aclPath(api.Proxies):
		return api.Errorf(api.ErrInvalid, "%q is this cell's own, and cannot be a copy", path)
	case n == nil:
		return nil
	case !c.GetAdopt():
		return api.Errorf(api.ErrExists, "%q already exists, and is not a copy", path)
	case n.stat().GetEphemeral() || n.stat().GetHolders() > 0:
		return api.Errorf(api.ErrBusy, "%q is ephemeral or locked, so a running program owns it", path)
	default:
		return m.permit(principal, toChange, n)
	}
}

// permitCopyAt keeps the ACL directory to admins, mirrors too.
func (m *Master) permitCopyAt(principal, path string, c *chubbyv1.Copy) error {
	if isACL(path) && !m.allows(api.Admins, principal) {
		return api.Errorf(api.ErrPermission, "%q may not mirror into %q: it is not in the ACL %q", principal, api.ACLDir, api.Admins)
	}
	return checkACLNames(path, c.GetAcl())
}

// clearToOperate is clearToReplace for a commit, which may also give a copy another read ACL.
func (m *Master) clearToOperate(paths []string, operations []*chubbyv1.Operation) bool {
	keys := staleAfterChange(paths)
	for i, path := range paths {
		keys = append(keys, lease.Key{Path: path, Listing: true})
		if readers := operations[i].GetCopy().GetAcl().GetRead(); readers != "" {
			if old := m.nearest(path).stat().GetAcl().GetRead(); old != readers {
				keys = append(keys, absenceKey(old))
			}
		}
	}
	return m.clearKeys(paths, keys)
}

// reviveCopy has a mirror's state claim no revision, since a backup lacks the
// ephemeral files and the holds of its copy. Readers then wait for the mirror.
func reviveCopy(node *chubbyv1.Change) {
	stat := node.GetStat()
	if !isCopy(stat) || node.GetPath() != mirrorstate.Path(stat.GetMirror().GetName()) {
		return
	}
	if state, err := mirrorstate.Parse(string(node.GetContents())); err == nil {
		state.Revision = ""
		node.Contents = state.Encode()
		stat.Size, stat.Checksum = uint32(len(node.GetContents())), xxhash.Sum64(node.GetContents())
	}
}

// applyCopy is apply for a node that becomes or stays a copy or, if c is nil, that stops being one.
func (m *Master) applyCopy(n *node, next *chubbyv1.Change, c *chubbyv1.Copy) *chubbyv1.Stat {
	stat := next.GetStat()
	wasCopy, oldACL := isCopy(stat), stat.GetAcl()
	if stat.Mirror = nil; c != nil {
		stat.Mirror = &chubbyv1.Mirror{Name: c.GetMirror(), Principal: m.actor.principal}
		if acl := overrideACL(oldACL, c.GetAcl()); !proto.Equal(acl, oldACL) {
			stat.Acl = acl
		}
		if !stat.GetDirectory() {
			stat.Ephemeral, stat.ContentsHeld, stat.ExpiresUnixMs = c.GetEphemeral(), c.GetContentsHeld(), c.GetExpiresUnixMs()
		}
	}
	// The mark decides who may write, so it counts as one of the ACL names.
	if !next.GetCreated() && (wasCopy != isCopy(stat) || stat.GetAcl() != oldACL) {
		m.raise(&stat.AclGeneration)
		next.ReadersChanged = stat.GetAcl().GetRead() != oldACL.GetRead()
	}
	m.apply(n, next)
	m.reap(n) // Nobody keeps an ephemeral file that has been released.
	return stat
}
