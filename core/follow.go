package core

import (
	"context"
	"errors"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/core/internal/rules"
	"github.com/chubby/chubby/internal/identity"
	"github.com/chubby/chubby/internal/stream"
)

func (s *service) Follow(client chubbyv1.Chubby_FollowServer) error {
	request, err := stream.OpenFollow(client)
	if err != nil {
		return err
	}
	caller, err := identity.FromGRPC(client.Context())
	if err != nil {
		return err
	}
	t, err := s.master()
	if err != nil {
		return err
	}
	if !t.place.Whole() {
		if _, err := t.call(client.Context(), caller, request); errors.Is(err, api.ErrOutcomeUnknown) {
			return stream.ErrTermOver
		} else if err != nil {
			return err
		}
	}
	woken := stream.NewSignal()
	var f *rules.Follower
	if !t.inTurn(client.Context(), func(m *rules.Master, now rules.Now) { f, err = m.Follow(now, caller, request, woken.Raise) }) {
		return stream.ErrTermOver
	}
	if err != nil {
		return err
	}
	defer t.do(func(m *rules.Master, now rules.Now) { m.Unfollow(now, f) })
	ctx, fail := context.WithCancelCause(client.Context())
	defer fail(nil)
	return stream.Pump(ctx, fail, t.ctx.Done(),
		func() error { return t.receiveApplied(client, f) },
		func() error { return t.sendGroups(ctx, client, f, woken) })
}

func (t *term) receiveApplied(client chubbyv1.Chubby_FollowServer, f *rules.Follower) error {
	for {
		request, err := client.Recv()
		if err != nil {
			return err
		}
		t.do(func(m *rules.Master, now rules.Now) {
			m.Applied(now, f, request.GetApplied())
			m.Sync(now, f, request.GetSync())
		})
	}
}

func (t *term) sendGroups(ctx context.Context, client chubbyv1.Chubby_FollowServer, f *rules.Follower, woken stream.Signal) error {
	beat := time.NewTimer(stream.FollowHeartbeat)
	defer beat.Stop()
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-beat.C:
		case <-woken:
		}
		beat.Reset(stream.FollowHeartbeat)
		var group rules.Group
		var ready bool
		var err error
		t.do(func(m *rules.Master, now rules.Now) { group, ready, err = m.Pull(now, f) })
		if err == nil && ready {
			err = t.groups.Send(client, &chubbyv1.FollowResponse{
				Changes: group.Changes, Snapshot: group.Snapshot, Revision: group.Revision, Serial: group.Serial, Synced: group.Synced,
			})
		}
		if err != nil {
			return err
		}
	}
}
