package client

import (
	"context"
	"sync"

	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/link"
)

// remote is a handle's counterpart in the cell: one that the master keeps, or else a light one.
type remote struct {
	tag       uint64
	ephemeral bool
	directory bool
	events    EventKind
	onEvent   func(Event)
	// valid ends when the handle is closed, its node is deleted or its session ends.
	valid      context.Context
	invalidate context.CancelCauseFunc

	// These belong to the session's mutex. description is nil until Open has been answered.
	description *chubbyv1.LightHandle
	// id is its name at the server, if the session there has it.
	id string
	// pinned means that it is for a lock or an ephemeral node, and so keeps its session at the master.
	pinned      bool
	toldInvalid bool

	mu        sync.Mutex
	sequencer api.Sequencer
	// held ends with the hold that sequencer describes.
	held    context.Context
	endHold context.CancelCauseFunc
	// settled is closed once the master has seen the last Release or withdrawn Acquire.
	settled <-chan struct{}
}

// handleName has one of the two ways in which a call names its handle.
type handleName struct {
	id    string
	light *chubbyv1.LightHandle
}

// nameOf returns a handle's name for a call in the given session, which may be none.
func (s *session) nameOf(r *remote, in string) handleName {
	s.mu.Lock()
	defer s.mu.Unlock()
	if in == s.id && !s.light && r.id != "" {
		return handleName{id: r.id}
	}
	return handleName{light: proto.CloneOf(r.description)}
}

func (s *session) idOf(r *remote) string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return r.id
}

func openRemote(ctx context.Context, s *session, p place, request *chubbyv1.OpenRequest, r *remote) (Handle, error) {
	r.valid, r.invalidate = context.WithCancelCause(s.alive)
	// Listed before the call, since an event may arrive before the reply.
	s.mu.Lock()
	s.lastTag++
	r.tag, request.Tag = s.lastTag, s.lastTag
	s.remotes[r.tag] = r
	lightly := s.light && !r.pinned && (!request.GetEphemeral() || !creates(request))
	s.mu.Unlock()
	var reply *chubbyv1.OpenResponse
	var err error
	if lightly {
		reply, err = s.openLightly(ctx, request, r)
	}
	if reply == nil && err == nil {
		reply, err = s.openAtMaster(ctx, request, r)
	}
	if err != nil {
		s.forget(r)
		return Handle{}, err
	}
	s.enter()
	return newHandle(opened{place: p, session: s, instance: reply.GetStat().GetInstance(), created: reply.GetCreated(), remote: r}), nil
}

func creates(request *chubbyv1.OpenRequest) bool {
	return request.GetCreation() != chubbyv1.Creation_CREATION_UNSPECIFIED
}

func (s *session) openAtMaster(ctx context.Context, request *chubbyv1.OpenRequest, r *remote) (*chubbyv1.OpenResponse, error) {
	reply, withdrawn, err := once(ctx, s, func(m *link.Master, call *chubbyv1.Call) (*chubbyv1.OpenResponse, error) {
		request.Call = call
		return m.Open(ctx, request)
	})
	if err == nil {
		s.noteOpened(r, request, reply)
	} else if withdrawn != nil && creates(request) {
		err = outcomeUnknown(ctx, err)
	}
	return reply, err
}

func (s *session) noteOpened(r *remote, request *chubbyv1.OpenRequest, reply *chubbyv1.OpenResponse) {
	stat := reply.GetStat()
	s.mu.Lock()
	defer s.mu.Unlock()
	r.id, r.ephemeral, r.directory, r.pinned = reply.GetHandle(), stat.GetEphemeral(), stat.GetDirectory(), r.pinned || stat.GetEphemeral()
	r.description = &chubbyv1.LightHandle{
		Path: request.GetPath(), Instance: stat.GetInstance(), Write: request.GetWrite(), ChangeAcl: request.GetChangeAcl(), Events: request.GetEvents(),
		Tag: r.tag, LockDelayMs: request.GetLockDelayMs(), Children: request.GetChildren(), After: reply.GetVersion(),
	}
}

func (s *session) forget(r *remote) {
	r.invalidate(errHandleClosed)
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.remotes, r.tag)
}

// closeRemote returns when the server has closed the handle, or ctx has ended.
func closeRemote(ctx context.Context, s *session, r *remote) {
	s.countChange(1)
	s.forget(r)
	s.mu.Lock()
	in, id := s.id, r.id
	s.mu.Unlock()
	select {
	case <-s.closeHandle(in, id):
	case <-ctx.Done():
	}
}

// closeHandle closes a handle, if the server has it, in the background, and then counts a change out.
// It needs no slot, since closing twice does no harm. Its only error is the session's end.
func (s *session) closeHandle(in, id string) <-chan struct{} {
	return s.background(func() {
		defer s.countChange(-1)
		if id == "" {
			return
		}
		_, _, _ = retry(s.alive, s.part, s, func(m *link.Master) (*chubbyv1.CloseResponse, error) {
			if call := s.call(m, false); call.GetSession() == in {
				return m.Close(s.alive, &chubbyv1.CloseRequest{Call: call, Handle: id})
			}
			return nil, nil
		})
	})
}

var (
	errDeleted = api.Errorf(api.ErrStaleHandle, "the handle's node has been deleted")
	errRevoked = api.Errorf(api.ErrPermission, "the handle has ended, since its principal may no longer read the node")
)

// receive is deliver for the cell's own events.
func (r *remote) receive(s *session, event *chubbyv1.Event) {
	if event.GetKind() != chubbyv1.EventKind_EVENT_KIND_ACCESS_REVOKED {
		r.deliver(s, Event{Kind: 1 << uint32(event.GetKind()), Child: event.GetChild()})
		return
	}
	r.invalidate(errRevoked)
	r.deliver(s, Event{Kind: HandleInvalid})
}

// deliver is called with the session's mutex held.
func (r *remote) deliver(s *session, event Event) {
	if event.Kind == HandleInvalid {
		if r.toldInvalid {
			return
		}
		r.toldInvalid = true
		r.invalidate(errDeleted)
	}
	if r.events&event.Kind == 0 {
		return
	}
	events := &s.part.client.events
	merge := events.crowded()
	if merge {
		event.Child = ""
	}
	events.add(queuedEvent{eventKey{remote: r, kind: event.Kind}, func() { r.onEvent(event) }}, merge)
}
