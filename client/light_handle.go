package client

import (
	"context"
	"errors"

	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/link"
	"github.com/chubby/chubby/internal/subscription"
)

// A handle that is opened in a light session is kept here, and each call on it
// describes it. The server gets it only for its events, and the master only for a lock.

// openLightly returns neither a reply nor an error if the master must keep the handle after all.
func (s *session) openLightly(ctx context.Context, request *chubbyv1.OpenRequest, r *remote) (reply *chubbyv1.OpenResponse, err error) {
	send := func(m *link.Master, call *chubbyv1.Call) (*chubbyv1.OpenResponse, error) {
		if !knowsLight(m) {
			return nil, nil
		}
		light := proto.CloneOf(request)
		light.Call, light.Light, light.Ephemeral = call, true, false
		return m.Open(ctx, light)
	}
	done := true
	if creates(request) {
		reply, done, err = onceAsWriter(ctx, s, send)
	} else {
		reply, _, err = retry(ctx, s.part, s, func(m *link.Master) (*chubbyv1.OpenResponse, error) { return send(m, nil) })
	}
	switch {
	case !done || err == nil && (reply == nil || reply.GetStat().GetEphemeral()):
		return nil, nil
	case err != nil:
		return nil, err
	}
	if s.noteOpened(r, request, reply); len(request.GetEvents()) == 0 {
		return reply, nil
	}
	if err = s.attach(ctx, r); err != nil {
		closeRemote(ctx, s, r)
	}
	if err != nil && reply.GetCreated() {
		err = outcomeUnknown(ctx, err)
	}
	return reply, err
}

// pin has the master keep a handle from now on, and returns its name there.
func (s *session) pin(ctx context.Context, r *remote) (string, error) {
	s.mu.Lock()
	write := r.description.GetWrite()
	r.pinned = r.pinned || write
	s.mu.Unlock()
	for {
		name := s.nameOf(r, s.currentID())
		switch {
		case name.light == nil:
			return name.id, nil
		case r.valid.Err() != nil:
			return "", context.Cause(r.valid)
		case !write:
			return "", api.Errorf(api.ErrPermission, "the handle on %q was not opened for writing and locking", name.light.GetPath())
		}
		if err := s.attach(ctx, r); err != nil {
			return "", err
		}
	}
}

// attach gives the server a handle that it lacks, unless that has ended. The work goes
// on if ctx ends, since only the answer has the name by which the handle can be closed.
func (s *session) attach(ctx context.Context, r *remote) error {
	outcome := make(chan error, 1)
	s.background(func() {
		outcome <- s.inTurn(context.Background(), func(ctx context.Context) error { return s.attachInTurn(ctx, r) })
	})
	select {
	case err := <-outcome:
		return err
	case <-ctx.Done():
		return interrupted(ctx, nil)
	}
}

func (s *session) attachInTurn(ctx context.Context, r *remote) error {
	for crowded := false; ; {
		s.mu.Lock()
		in, light, description := s.id, s.light, proto.CloneOf(r.description)
		needsMaster := light && (r.pinned || crowded || !knowsLight(s.part.link.Latest()))
		wanted := s.remotes[r.tag] == r && !r.toldInvalid && (r.id == "" || needsMaster)
		s.mu.Unlock()
		if !wanted {
			return nil
		}
		if needsMaster {
			if err := s.exchangeInTurn(ctx, in, false); err != nil {
				return err
			}
			continue
		}
		reply, err := s.part.reopen(ctx, []*chubbyv1.LightHandle{description}, false, func(m *link.Master) *chubbyv1.Call { return s.call(m, false) })
		switch {
		case err == nil:
			return s.noteAttached(r, reply)
		case light && errors.Is(err, api.ErrOverLimit):
			crowded = true
		case errors.Is(err, api.ErrSessionExpired):
			s.endUnlessLight(in)
			if err := s.exchangeInTurn(ctx, in, true); err != nil {
				return err
			}
		default:
			return err
		}
	}
}

func (s *session) noteAttached(r *remote, reply *chubbyv1.ReopenResponse) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	// Without events, a handle outlasts a time in which it has no rights.
	if events := reply.GetEvents(); !r.subscribes() && len(events) > 0 && events[0].GetKind() == subscription.AccessRevoked {
		return api.Errorf(api.ErrPermission, "the caller may not write or lock %q", r.description.GetPath())
	}
	s.noteReopened([]*remote{r}, reply)
	return nil
}

func (r *remote) subscribes() bool { return len(r.description.GetEvents()) > 0 }

// noteReopened closes again those handles that have been closed here meanwhile.
func (s *session) noteReopened(reopened []*remote, reply *chubbyv1.ReopenResponse) {
	for i, r := range reopened {
		if r.id = reply.GetHandles()[i]; s.remotes[r.tag] != r {
			s.changing++
			go s.closeHandle(s.id, r.id)
		}
	}
	s.dispatch(reply.GetEvents())
}

// reopen may be retried freely. It does not wait for the session to be safe, since it may be what makes it so.
func (p *part) reopen(ctx context.Context, handles []*chubbyv1.LightHandle, resume bool, header func(*link.Master) *chubbyv1.Call) (*chubbyv1.ReopenResponse, error) {
	reply, _, err := retry(ctx, p, nil, func(m *link.Master) (*chubbyv1.ReopenResponse, error) {
		return m.Reopen(ctx, &chubbyv1.ReopenRequest{Call: header(m), Handles: handles, Resume: resume})
	})
	if err == nil && len(reply.GetHandles()) != len(handles) {
		err = api.Errorf(api.ErrInternal, "the cell has answered for %d handles of %d", len(reply.GetHandles()), len(handles))
	}
	return reply, err
}
