package core

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/core/internal/rules"
	"github.com/chubby/chubby/internal/identity"
)

const followHeartbeat = time.Second

func (s *service) Follow(stream chubbyv1.Chubby_FollowServer) error {
	request, err := stream.Recv()
	if errors.Is(err, io.EOF) {
		return api.Errorf(api.ErrInvalid, "Follow needs a first message that names the path")
	}
	if err != nil {
		return err
	}
	caller, err := identity.FromGRPC(stream.Context())
	if err != nil {
		return err
	}
	t, err := s.master()
	if err != nil {
		return err
	}
	woken := newSignal()
	var f *rules.Follower
	if !t.inTurn(stream.Context(), func(m *rules.Master, now rules.Now) { f, err = m.Follow(now, caller, request, woken.raise) }) {
		return errTermOver
	}
	if err != nil {
		return err
	}
	defer t.do(func(m *rules.Master, now rules.Now) { m.Unfollow(now, f) })
	ctx, fail := context.WithCancelCause(stream.Context())
	defer fail(nil)
	return t.pump(ctx, fail,
		func() error { return t.receiveApplied(stream, f) },
		func() error { return t.sendGroups(ctx, stream, f, woken) })
}

func (t *term) receiveApplied(stream chubbyv1.Chubby_FollowServer, f *rules.Follower) error {
	for {
		request, err := stream.Recv()
		if err != nil {
			return err
		}
		t.do(func(m *rules.Master, now rules.Now) { m.Applied(now, f, request.GetApplied()) })
	}
}

func (t *term) sendGroups(ctx context.Context, stream chubbyv1.Chubby_FollowServer, f *rules.Follower, woken signal) error {
	beat := time.NewTimer(followHeartbeat)
	defer beat.Stop()
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-beat.C:
		case <-woken:
		}
		beat.Reset(followHeartbeat)
		var group rules.Group
		var ready bool
		var err error
		t.do(func(m *rules.Master, now rules.Now) { group, ready, err = m.Pull(now, f) })
		if err != nil {
			return err
		}
		if !ready {
			continue
		}
		for changes, last := range messages(group.Changes) {
			response := &chubbyv1.FollowResponse{Changes: changes, Snapshot: group.Snapshot}
			if last {
				response.Revision, response.Serial = group.Revision, group.Serial
			}
			if err := stream.Send(response); err != nil {
				return err
			}
		}
	}
}
