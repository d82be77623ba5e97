package client

import (
	"context"
	"errors"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
)

const childEvents = ChildAdded | ChildRemoved | ChildModified

// openWithTwin opens a node whose children would be in another partition. If it is
// a directory, a second handle there gets their events, and each ends with the other.
func openWithTwin(ctx context.Context, s *session, children *part, p place, request *chubbyv1.OpenRequest, r *remote) (Handle, error) {
	request.Events = (r.events&^childEvents | HandleInvalid).wire() // A light handle hears of nothing unasked.
	h, err := openRemote(ctx, s, p, request, r)
	if err != nil || !r.directory {
		return h, err
	}
	twin, err := withSession(ctx, children, func(there *session) (Handle, error) {
		wanted := r.events & childEvents
		return openRemote(ctx, there, p, &chubbyv1.OpenRequest{Path: p.wire(), Children: true, Events: wanted.wire()}, newTwin(s, r))
	})
	switch {
	case errors.Is(err, api.ErrNotFound), errors.Is(err, api.ErrWrongType): // Deleted meanwhile, as h is about to be told.
	case err != nil:
		h.Close(ctx)
		return Handle{}, err
	default:
		context.AfterFunc(r.valid, func() { twin.Close(context.WithoutCancel(ctx)) })
	}
	return h, nil
}

// newTwin returns a counterpart that passes its events on as those of r, a handle of session s.
func newTwin(s *session, r *remote) *remote {
	twin := &remote{events: r.events&childEvents | HandleInvalid}
	twin.onEvent = func(event Event) {
		if event.Kind != HandleInvalid {
			r.onEvent(event)
			return
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		if cause := context.Cause(twin.valid); r.valid.Err() == nil && !errors.Is(cause, errHandleClosed) {
			r.invalidate(cause)
			r.deliver(s, event)
		}
	}
	return twin
}
