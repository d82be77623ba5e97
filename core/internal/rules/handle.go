package rules

import (
	"cmp"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/core/internal/record"
	"github.com/chubby/chubby/internal/subscription"
)

var (
	errNodeDeleted  = api.Errorf(api.ErrStaleHandle, "the handle's node has been deleted")
	errHandleClosed = api.Errorf(api.ErrClosed, "the handle is closed or unknown")
	errPoisoned     = api.Errorf(api.ErrClosed, "the handle is poisoned")
)

type handle struct {
	*record.Handle
	id string
	// session is nil for a handle that a fail-over found without one.
	session *session
	// node is nil once the instance has been deleted.
	node *node
	// listed is one more than the handle's index in Master.opened, or zero.
	listed int
	// call is the Acquire that waits, if Wait is set.
	call    *Call
	closing bool
}

func (m *Master) saveHandle(h *handle) {
	stored := h.Handle
	if wait := h.GetWait(); wait != nil && wait.GetNumber() == 0 {
		// Its caller cannot send the call again, so the next master must not grant it.
		h.Wait = nil
		defer func() { h.Wait = wait }()
	}
	m.save(handlePrefix+h.id, stored)
}

func (m *Master) addHandle(id string, stored *record.Handle) *handle {
	h := &handle{Handle: stored, id: id, session: m.sessions[stored.GetSession()]}
	m.handles[id] = h
	if s := h.session; s != nil {
		s.handles[id] = h
		s.account.handles++
	}
	path := h.GetPath()
	if n := m.nodes[path]; n != nil && !n.standIn && n.stat().GetInstance() == h.GetInstance() {
		h.node, path = n, n.path
		n.opens++
	}
	if h.node != nil || h.isTwin() {
		m.opened[path] = append(m.opened[path], h)
		h.listed = len(m.opened[path])
	}
	return h
}

func (m *Master) unlist(h *handle) {
	if h.listed == 0 {
		return
	}
	list := m.opened[h.GetPath()]
	last := len(list) - 1
	list[h.listed-1], list[last].listed = list[last], h.listed
	list[last], h.listed = nil, 0
	if m.opened[h.GetPath()] = list[:last]; last == 0 {
		delete(m.opened, h.GetPath())
	}
}

func (m *Master) open(c *Call, r *chubbyv1.OpenRequest) (*chubbyv1.OpenResponse, error) {
	if c.session == nil && !r.GetLight() {
		return nil, errNoSession
	}
	path, err := m.canonical(r.GetPath())
	if err != nil {
		return nil, err
	}
	events, err := subscription.Mask(r.GetEvents())
	if err := cmp.Or(err, checkOpen(r), m.checkTwin(r, path, events), m.permitOpen(c.who.principal, r, path), m.admitBacklog()); err != nil {
		return nil, err
	}
	if !r.GetLight() {
		if err := m.admitHandles(c.session, 1); err != nil {
			return nil, err
		}
	}
	n := m.at(path)
	created := n == nil
	switch {
	case created && r.GetCreation() == chubbyv1.Creation_CREATION_UNSPECIFIED:
		return nil, notFound(path)
	case created:
		if n, err = m.createFor(r, path); err != nil {
			return nil, err
		}
	case r.GetCreation() == chubbyv1.Creation_CREATION_MUST:
		return nil, exists(path)
	}
	var directoryReaders string
	if r.GetChildren() {
		if err := n.mustBeDirectory(); err != nil {
			return nil, err
		}
		directoryReaders = n.stat().GetAcl().GetRead()
	}
	response := &chubbyv1.OpenResponse{Stat: m.shown(c.who.principal, n.stat()), Created: created, Version: m.version}
	if r.GetLight() {
		return response, nil
	}
	h := m.addHandle(m.secret(), &record.Handle{
		Session:     c.session.id,
		Path:        path,
		Instance:    n.stat().GetInstance(),
		Write:       r.GetWrite(),
		ChangeAcl:   r.GetChangeAcl(),
		Events:      events,
		Tag:         r.GetTag(),
		LockDelayMs: r.GetLockDelayMs(),
		OpenedAt:    m.version,

		DirectoryReaders: directoryReaders,
	})
	m.saveHandle(h)
	c.result.UndoHandle, response.Handle = h.id, h.id
	return response, nil
}

// admitHandles checks that a session may have so many more, which is at least one.
func (m *Master) admitHandles(s *session, more int) error {
	if err := m.admitOneMore(s.principal(), "handles", s.account.handles+uint64(more)-1, (*chubbyv1.Amounts).GetHandles); err != nil {
		return err
	}
	if len(s.handles)+more > maxHandlesPerSession {
		return api.Errorf(api.ErrOverLimit, "a session has at most %d open handles", maxHandlesPerSession)
	}
	return nil
}

// permitOpen checks every right that the handle is opened for: in a new node, by the ACLs that it will have.
func (m *Master) permitOpen(principal string, r *chubbyv1.OpenRequest, path string) error {
	n := m.at(path)
	if n == nil && r.GetCreation() == chubbyv1.Creation_CREATION_UNSPECIFIED {
		return m.permitKnowing(principal, path)
	}
	if n == nil {
		parent := m.nearest(path)
		if err := cmp.Or(m.permitAt(principal, toWrite, path), checkACLNames(path, r.GetAcl())); err != nil {
			return err
		}
		n = &node{path: path, state: &chubbyv1.Change{Stat: &chubbyv1.Stat{Acl: overrideACL(parent.stat().GetAcl(), r.GetAcl())}}}
	}
	var err error
	if r.GetWrite() {
		err = m.permit(principal, toWrite, n)
	}
	if r.GetChangeAcl() {
		err = cmp.Or(err, m.permit(principal, toChange, n))
	}
	if len(r.GetEvents()) > 0 || !r.GetWrite() && !r.GetChangeAcl() {
		err = cmp.Or(err, m.permit(principal, toRead, n))
	}
	return err
}

func checkOpen(r *chubbyv1.OpenRequest) error {
	if _, known := chubbyv1.Creation_name[int32(r.GetCreation())]; !known {
		return api.Errorf(api.ErrInvalid, "creation mode %d is unknown", r.GetCreation())
	}
	if r.GetLight() && r.GetEphemeral() {
		return api.Errorf(api.ErrInvalid, "a light handle cannot keep an ephemeral node alive")
	}
	if r.GetDirectory() && len(r.GetContents()) > 0 {
		return api.Errorf(api.ErrInvalid, "a directory cannot have contents")
	}
	return cmp.Or(api.CheckLockDelay(millis(r.GetLockDelayMs())), api.CheckContents(r.GetContents()), checkACL(r.GetAcl()))
}

func (m *Master) createFor(r *chubbyv1.OpenRequest, path string) (*node, error) {
	growth := usage{int64(len(r.GetContents())), 1}
	if err := cmp.Or(m.checkCreate(path, r.GetDirectory(), r.GetContents()), m.admitSubtree(m.nodes[parentOf(path)], growth), m.admitSpace(growth.stored(path))); err != nil {
		return nil, err
	}
	if !m.clearToReplace(path) {
		return nil, errBlocked
	}
	n, first := m.creation(path, r.GetDirectory())
	first.Stat.Ephemeral = r.GetEphemeral()
	first.Stat.Acl = overrideACL(first.GetStat().GetAcl(), r.GetAcl())
	if !r.GetDirectory() {
		m.write(first, r.GetContents(), nil)
	}
	m.apply(n, first)
	return n, nil
}

// ownHandle returns an open handle of the caller's session, or the light one that the call has brought.
func (m *Master) ownHandle(c *Call, id string) (*handle, error) {
	if c.light != nil {
		return m.lightHandle(c, id)
	}
	if c.session == nil {
		return nil, errNoSession
	}
	h := c.session.handles[id]
	switch {
	case h == nil || h.closing:
		return nil, errHandleClosed
	case h.GetPoisoned():
		return nil, errPoisoned
	}
	return h, nil
}

// usable is ownHandle for a call that needs the node.
func (m *Master) usable(c *Call, id string) (*handle, error) {
	h, err := m.ownHandle(c, id)
	if err != nil {
		return nil, err
	}
	if h.node == nil {
		return nil, errNodeDeleted
	}
	if h.GetRevoked() {
		return nil, errRevoked
	}
	return h, m.checkRequired(h, c.changes)
}

func (m *Master) checkRequired(h *handle, changing bool) error {
	if h.GetRequiredSequencer() == "" {
		return nil
	}
	var changes []string
	if changing {
		changes = []string{h.GetPath()}
	}
	return m.requireSequencers([]string{h.GetRequiredSequencer()}, h.GetPath(), changes)
}

// writable is usable for a call that writes, deletes or locks.
func (m *Master) writable(c *Call, id string) (*handle, error) {
	h, err := m.usable(c, id)
	if err != nil {
		return nil, err
	}
	if !h.GetWrite() {
		return nil, api.Errorf(api.ErrPermission, "the handle on %q was not opened for writing and locking", h.GetPath())
	}
	return h, m.permit(c.who.principal, toWrite, h.node)
}

func (m *Master) poison(c *Call, r *chubbyv1.PoisonRequest) (*chubbyv1.PoisonResponse, error) {
	if c.session == nil {
		return nil, errNoSession
	}
	h := c.session.handles[r.GetHandle()]
	if h == nil {
		return nil, errHandleClosed
	}
	h.Poisoned = true
	m.stopWaiting(h, errPoisoned)
	m.saveHandle(h)
	return &chubbyv1.PoisonResponse{}, nil
}

func (m *Master) close(c *Call, r *chubbyv1.CloseRequest) error {
	if c.session == nil {
		return errNoSession
	}
	done := func() { m.finish(c, &chubbyv1.CloseResponse{}, nil) }
	if h := c.session.handles[r.GetHandle()]; h != nil {
		m.closeHandle(h, false, done)
	} else {
		done()
	}
	return errLater
}

// closeHandle ends the handle's wait at once. Its hold, and its ephemeral node,
// go when the caches allow; then it calls then.
func (m *Master) closeHandle(h *handle, failed bool, then func()) {
	h.closing = true
	reason := errHandleClosed
	if failed {
		reason = errSessionOver
	}
	m.stopWaiting(h, reason)
	m.spawn(func() bool {
		if m.handles[h.id] != nil && !m.tryClose(h, failed) {
			return false
		}
		then()
		return true
	})
}

func (m *Master) tryClose(h *handle, failed bool) bool {
	n := h.node
	reaping := false
	if n != nil && n.abandoned(1) {
		var known bool
		if reaping, known = m.emptied(n); !known {
			return false
		}
	}
	if reaping && !m.clearToReplace(n.path) || n != nil && h.GetHold() != nil && !m.clear(n.path) {
		return false
	}
	if h.GetHold() != nil {
		if failed {
			m.startDelay(h)
		}
		m.endHold(h, nil)
	}
	delete(m.handles, h.id)
	if h.session != nil {
		delete(h.session.handles, h.id)
		h.session.account.handles--
	}
	m.unlist(h)
	m.erase(handlePrefix + h.id)
	if n != nil {
		n.opens--
	}
	if reaping {
		m.remove(n)
	}
	return true
}
