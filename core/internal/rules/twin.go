package rules

import (
	"cmp"
	"slices"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/subscription"
)

// A twin is a handle that has no node. It gets the child events of a directory
// that another partition holds, and is opened beside the handle there.

const childEvents = 1<<subscription.ChildAdded | 1<<subscription.ChildRemoved | 1<<subscription.ChildModified

func (h *handle) isTwin() bool { return h.GetDirectoryReaders() != "" }

// checkTwin refuses a handle that would never get the events that it asks for.
func (m *Master) checkTwin(r *chubbyv1.OpenRequest, path string, events uint32) error {
	place := m.config.Place
	switch {
	case !r.GetChildren() && events&childEvents != 0 && !place.HoldsChildren(path):
		return api.Errorf(api.ErrInvalid, "the children of %q are in partition %d; open it there too, with children set, for their events", path, place.OfChildren(path))
	case !r.GetChildren():
		return nil
	case place.Holds(path):
		return api.Errorf(api.ErrInvalid, "%q is in the same partition as its children, so an ordinary handle gets their events", path)
	case events == 0 || events&^childEvents != 0 || r.GetWrite() || r.GetChangeAcl() || r.GetCreation() != chubbyv1.Creation_CREATION_UNSPECIFIED:
		return api.Errorf(api.ErrInvalid, "a handle on the children of %q is for child events, and nothing else", path)
	}
	return nil
}

// mayHear reports whether a handle's principal may still get its events.
func (m *Master) mayHear(h *handle) bool {
	readable := h.node == nil || m.mayRead(h.session.principal(), h.node.stat())
	if h.isTwin() {
		readable = m.allows(h.GetDirectoryReaders(), h.session.principal())
	}
	return readable && m.tokenStands(h.session)
}

// noteReaders tells the twins of a directory the name of its read ACL.
func (m *Master) noteReaders(path, readers string) {
	twins := slices.SortedFunc(slices.Values(m.opened[path]), func(a, b *handle) int { return cmp.Compare(a.id, b.id) })
	for _, h := range twins {
		if h.GetDirectoryReaders() != readers {
			h.DirectoryReaders = readers
			m.saveHandle(h)
		}
	}
	m.revokeUnreadable(twins)
}
