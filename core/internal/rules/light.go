package rules

import (
	"cmp"
	"errors"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/core/internal/record"
	"github.com/chubby/chubby/internal/subscription"
)

// A light handle is kept by its caller, who can make one up. So none is believed
// further than an Open of the same path would be.

// commitRetry is the pause of a Reopen that has to wait for a commit.
const commitRetry = 5 * time.Millisecond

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
	endings := make([]chubbyv1.EventKind, len(wanted))
	for i, stored := range wanted {
		if endings[i], err = m.judgeLight(s.principal(), &handle{Handle: stored}, r.GetHandles()[i].GetChildren(), r.GetResume()); err != nil {
			return nil, err
		}
	}
	response, since := &chubbyv1.ReopenResponse{Handles: make([]string, len(wanted))}, m.history.Published
	for i, stored := range wanted {
		h := had[stored.GetTag()]
		switch {
		case h != nil:
		case endings[i] != 0:
			response.Events = subscription.Handle{Tag: stored.GetTag()}.Emit(response.Events, endings[i], "")
			continue
		default:
			stored.Session = s.id
			h = m.addHandle(m.secret(), stored)
			m.saveHandle(h)
			since = min(since, stored.GetOpenedAt())
		}
		response.Handles[i] = h.id
	}
	if r.GetResume() && len(had) == 0 && !s.placed { // A session that is in use must not go back.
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

// judgeLight returns the event that ends a light handle at once. If there is none, it completes the handle for its session.
func (m *Master) judgeLight(principal string, h *handle, twin, resume bool) (ending chubbyv1.EventKind, _ error) {
	n, err := m.findLight(principal, h.Handle)
	changes, kept := m.history.After(h.GetOpenedAt())
	var last *chubbyv1.Stat
	switch {
	case err == nil:
		last = n.stat()
	case resume && !twin: // It ends in its turn, after the events that it has missed.
		last = h.subscription().Deletion(changes).GetStat()
		if last == nil && errors.Is(err, errNodeDeleted) && kept && m.version > m.history.Published {
			return 0, &api.Error{Kind: api.ErrOverloaded, Message: "a node's deletion is yet to be durable", RetryAfter: commitRetry}
		}
	}
	switch {
	case last == nil && errors.Is(err, errNodeDeleted), last != nil && twin && !last.GetDirectory():
		return subscription.HandleInvalid, nil
	case last == nil, (h.GetEvents() != 0 || n == nil) && !m.mayRead(principal, last):
		return subscription.AccessRevoked, nil
	case twin:
		h.DirectoryReaders = last.GetAcl().GetRead()
	}
	switch {
	case !resume:
		h.OpenedAt = m.version
	case !kept || twin || m.policyAt > m.history.Published:
		h.VeiledTo = m.version
	default:
		h.VeiledTo = h.subscription().Veil(changes, last.GetAcl().GetRead())
	}
	return 0, nil
}
