package rules

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"maps"
	"slices"
	"strconv"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
)

const (
	labelDigits = 12
	// maxListedPaths of the longest paths fit one message.
	maxListedPaths = 500
)

// label tells sessions apart for people, and cannot be used as one.
type label uint64

func labelOf(id string) label {
	sum := sha256.Sum256([]byte(id))
	return label(binary.BigEndian.Uint64(sum[:]) >> (64 - 4*labelDigits))
}

func (l label) String() string { return fmt.Sprintf("%0*x", labelDigits, uint64(l)) }

func parseLabel(text string) (label, error) {
	number, err := strconv.ParseUint(text, 16, 64)
	if err != nil || len(text) != labelDigits {
		return 0, api.Errorf(api.ErrInvalid, "%.100q is not a session's label, which is %d hexadecimal digits", text, labelDigits)
	}
	return label(number), nil
}

// Origin is where a KeepAlive stream comes from. A lease.Sink that knows has the method Origin() Origin.
type Origin struct{ Address, Program string }

func (m *Master) labelled(text string) (*session, error) {
	wanted, err := parseLabel(text)
	if err != nil {
		return nil, err
	}
	var found *session
	for _, s := range m.sessions {
		if s.label == wanted && found != nil {
			return nil, api.Errorf(api.ErrInvalid, "two sessions have the label %v", wanted)
		} else if s.label == wanted {
			found = s
		}
	}
	if found == nil {
		return nil, api.Errorf(api.ErrNotFound, "there is no session %v; it may have ended", wanted)
	}
	return found, nil
}

func (m *Master) listSessions(c *Call, r *chubbyv1.ListSessionsRequest) (*chubbyv1.ListSessionsResponse, error) {
	if err := m.permitAdmin(c); err != nil {
		return nil, err
	}
	matches, err := m.sessionFilter(r)
	if err != nil {
		return nil, err
	}
	page := &chubbyv1.ListSessionsResponse{}
	if r.GetLabel() != "" {
		s, err := m.labelled(r.GetLabel())
		if err == nil && matches(s) {
			page.Sessions = append(page.Sessions, m.sessionState(s))
			page.Sessions[0].Handles = handleStates(s)
		}
		return page, err
	}
	// Only the first sessions are kept and sorted, so that a page costs one pass.
	var first []*session
	beyond := ^label(0)
	trim := func() {
		slices.SortFunc(first, func(a, b *session) int { return cmp.Compare(a.label, b.label) })
		if len(first) > api.MaxPageSize {
			first, beyond, page.More = first[:api.MaxPageSize], first[api.MaxPageSize].label, true
		}
	}
	for _, s := range m.sessions {
		if s.label < beyond && matches(s) {
			if first = append(first, s); len(first) == 2*api.MaxPageSize {
				trim()
			}
		}
	}
	trim()
	for _, s := range first {
		page.Sessions = append(page.Sessions, m.sessionState(s))
	}
	return page, nil
}

func (m *Master) sessionFilter(r *chubbyv1.ListSessionsRequest) (func(*session) bool, error) {
	var from label
	var root string
	if r.GetAfter() != "" {
		after, err := parseLabel(r.GetAfter())
		if err != nil {
			return nil, err
		}
		from = after + 1
	}
	if r.GetPath() != "" {
		var err error
		if root, err = m.canonical(r.GetPath()); err != nil {
			return nil, err
		}
	}
	return func(s *session) bool {
		return s.label >= from && (r.GetPrincipal() == "" || r.GetPrincipal() == s.principal()) && (root == "" || s.hasOpen(root))
	}, nil
}

func (s *session) hasOpen(root string) bool {
	for _, h := range s.handles {
		if within(h.GetPath(), root) {
			return true
		}
	}
	return false
}

func (m *Master) leaseLeftMs(s *session) int64 {
	return max(0, s.horizon()-m.now.Mono).Milliseconds()
}

func (m *Master) sessionState(s *session) *chubbyv1.SessionState {
	state := &chubbyv1.SessionState{
		Label: s.label.String(), Principal: s.principal(), LeaseMs: s.stored.GetLeaseMs(), LeaseLeftMs: m.leaseLeftMs(s),
		HandleCount: uint32(len(s.handles)), WaitCount: uint32(s.waits), CachedCount: uint32(s.lease.Cached()),
		Ending: s.stored.GetEnding(), Proxied: s.carrier != nil,
	}
	_, _, state.Blocking = m.blocks(s, nil)
	if stream, ok := s.lease.Sink().(interface{ Origin() Origin }); ok {
		state.Address, state.Program = stream.Origin().Address, stream.Origin().Program
	}
	for _, h := range s.handles {
		if h.GetHold() != nil {
			state.HoldCount++
		}
	}
	return state
}

func handleStates(s *session) (states []*chubbyv1.HandleState) {
	handles := slices.SortedFunc(maps.Values(s.handles), func(a, b *handle) int {
		return cmp.Or(cmp.Compare(b.GetHold().GetMode(), a.GetHold().GetMode()), cmp.Compare(b.GetWait().GetMode(), a.GetWait().GetMode()),
			cmp.Compare(a.GetPath(), b.GetPath()), cmp.Compare(a.id, b.id))
	})
	for _, h := range handles[:min(len(handles), maxListedPaths)] {
		states = append(states, &chubbyv1.HandleState{Path: h.GetPath(), Holds: h.GetHold().GetMode(), Waits: h.GetWait().GetMode(), LockDelayMs: h.GetLockDelayMs()})
	}
	return states
}

// stopRenewing does not end the session now: its holder counts on the lease that it has been given.
func (m *Master) stopRenewing(c *Call, r *chubbyv1.EndSessionRequest) (*chubbyv1.EndSessionResponse, error) {
	if err := m.permitAdmin(c); err != nil {
		return nil, err
	}
	s, err := m.labelled(r.GetLabel())
	if err != nil {
		return nil, err
	}
	if !s.stored.GetEnding() {
		s.stored.Ending = true
		m.saveSession(s)
		m.recallIfUnbacked(s)
		m.audit(c.who, "session_ended", s.label.String(), "principal "+s.principal())
	}
	return &chubbyv1.EndSessionResponse{LeaseLeftMs: m.leaseLeftMs(s)}, nil
}
