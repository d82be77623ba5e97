package rules

import (
	"cmp"
	"errors"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/core/internal/record"
	"github.com/chubby/chubby/internal/subscription"
)

// A light handle is kept by its caller, who can make one up. So none is believed
// further than an Open of the same path would be.

// readLight checks a light handle's form.
func (m *Master) readLight(light *chubbyv1.LightHandle) (*record.Handle, error) {
	path, err := m.canonical(light.GetPath())
	if err != nil {
		return nil, err
	}
	to, err := subscription.Reopened(light, path)
	if text := light.GetSequencer(); err == nil && text != "" {
		_, err = api.Sequencer(text).Hold()
	}
	return &record.Handle{
		Path: path, Instance: to.Instance, Write: light.GetWrite(), ChangeAcl: light.GetChangeAcl(), Events: to.Kinds, Tag: to.Tag,
		LockDelayMs: light.GetLockDelayMs(), OpenedAt: min(to.After, m.version), RequiredSequencer: light.GetSequencer(),
	}, cmp.Or(err, api.CheckLockDelay(millis(light.GetLockDelayMs())))
}

// findLight returns a light handle's node. Whether that is gone is told only to a principal who may know.
func (m *Master) findLight(principal string, stored *record.Handle) (*node, error) {
	n := m.at(stored.GetPath())
	gone := n == nil || n.stat().GetInstance() != stored.GetInstance()
	if !gone && stored.GetChangeAcl() && m.permit(principal, toChange, n) == nil {
		return n, nil
	}
	if err := m.permitKnowing(principal, stored.GetPath()); err != nil || gone {
		return nil, cmp.Or(err, error(errNodeDeleted))
	}
	return n, nil
}

// lightHandle returns a handle that lasts for one try of a call.
func (m *Master) lightHandle(c *Call, id string) (*handle, error) {
	if id != "" {
		return nil, api.Errorf(api.ErrInvalid, "a call names a handle or a light handle, not both")
	}
	stored, err := m.readLight(c.light)
	if err != nil {
		return nil, err
	}
	n, err := m.findLight(c.who.principal, stored)
	return &handle{Handle: stored, node: n}, err
}

func (m *Master) reopen(c *Call, r *chubbyv1.ReopenRequest) (*chubbyv1.ReopenResponse, error) {
	s := c.session
	if s == nil {
		return nil, errNoSession
	}
	wanted, err := m.readAllLight(r.GetHandles())
	if err != nil {
		return nil, err
	}
	had := s.tagged(wanted)
	if more := len(wanted) - len(had); more > 0 {
		if err := cmp.Or(m.admitHandles(s, more), m.admitBacklog()); err != nil {
			return nil, err
		}
	}
	response, since := &chubbyv1.ReopenResponse{Handles: make([]string, len(wanted))}, m.history.Published
	for i, stored := range wanted {
		h := &handle{Handle: stored}
		if ending := m.judgeLight(s, h, r.GetHandles()[i].GetChildren()); ending != 0 && had[stored.GetTag()] == nil {
			response.Events = h.subscription().Emit(response.Events, ending, "")
			continue
		} else if ending == 0 && r.GetResume() {
			to := h.subscription()
			changes, _ := m.history.After(to.After) // If they are lost, what differs shows no more than a listing does.
			response.Events = to.Veil(response.Events, changes)
			stored.OpenedAt = to.After
		} else {
			stored.OpenedAt = m.version
		}
		if h = had[stored.GetTag()]; h == nil {
			stored.Session = s.id
			h = m.addHandle(m.secret(), stored)
			m.saveHandle(h)
			since = min(since, stored.GetOpenedAt())
		}
		response.Handles[i] = h.id
	}
	if r.GetResume() && len(had) == 0 {
		s.told, s.live, s.behind = since, false, true
		m.resumeEvents(s, since)
	}
	return response, nil
}

// readAllLight returns errBlocked until this partition knows all that the handles rest on.
func (m *Master) readAllLight(all []*chubbyv1.LightHandle) (wanted []*record.Handle, err error) {
	if err := subscription.CheckCount(len(all)); err != nil {
		return nil, err
	}
	for _, light := range all {
		stored, err := m.readLight(light)
		if err == nil {
			like := &chubbyv1.OpenRequest{Children: light.GetChildren(), Write: light.GetWrite(), ChangeAcl: light.GetChangeAcl()}
			err = m.checkTwin(like, stored.GetPath(), stored.GetEvents())
		}
		if err == nil && !m.config.Place.Whole() {
			err = m.reach(stored.GetPath(), light.GetChildren())
		}
		if err != nil {
			return nil, err
		}
		wanted = append(wanted, stored)
	}
	return wanted, nil
}

// tagged returns the session's handles that have the tags of these.
func (s *session) tagged(wanted []*record.Handle) map[uint64]*handle {
	tags, found := map[uint64]bool{}, map[uint64]*handle{}
	for _, stored := range wanted {
		tags[stored.GetTag()] = true
	}
	for _, h := range s.handles {
		if other := found[h.GetTag()]; tags[h.GetTag()] && (other == nil || h.id < other.id) {
			found[h.GetTag()] = h
		}
	}
	return found
}

// judgeLight returns the event that ends a light handle, or 0 if it may be reopened. It completes a twin.
func (m *Master) judgeLight(s *session, h *handle, twin bool) chubbyv1.EventKind {
	n, err := m.findLight(s.principal(), h.Handle)
	switch {
	case errors.Is(err, errNodeDeleted), err == nil && twin && !n.stat().GetDirectory():
		return subscription.HandleInvalid
	case err != nil, h.GetEvents() != 0 && !m.mayRead(s.principal(), n.stat()):
		return subscription.AccessRevoked
	case twin:
		h.DirectoryReaders = n.stat().GetAcl().GetRead()
	}
	return 0
}
