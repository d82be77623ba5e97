package proxy

import (
	"context"
	"math"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/identity"
	"github.com/chubby/chubby/internal/revision"
	"github.com/chubby/chubby/internal/stream"
)

// follower is one client's Follow stream. Its fields belong to the feed's mutex.
type follower struct {
	woken stream.Signal
	// started means that it has been sent all up to version, since the feed's given count of snapshots.
	started            bool
	version, snapshots uint64
	// syncs has the oldest and the latest wish of a child's to be up to date.
	syncs  []wish
	synced uint64
	punctuality
}

// wish is a child's number for a sync, and the feed's.
type wish struct{ theirs, ours uint64 }

func (s *service) Follow(downstream chubbyv1.Chubby_FollowServer) error {
	request, err := stream.OpenFollow(downstream)
	if err != nil {
		return err
	}
	ctx, fail := context.WithCancelCause(downstream.Context())
	defer fail(nil)
	t, from, err := s.proxy.arrive(ctx)
	if err != nil {
		return err
	}
	p := t.part
	key, err := p.keyOf(ctx, t, from, request)
	if err != nil {
		return err
	}
	f, err := p.feeds.join(key)
	if err != nil {
		return err
	}
	defer p.feeds.leave(f)
	defer context.AfterFunc(f.ctx, func() { fail(context.Cause(f.ctx)) })()
	one := &follower{woken: stream.NewSignal()}
	current := f.add(one)
	defer f.remove(one)
	return stream.Pump(ctx, fail, t.ctx.Done(),
		func() error { return f.receiveRequests(downstream, one) },
		func() error {
			err := f.position(ctx, one, current, request.GetAfter())
			for err == nil {
				var group *chubbyv1.FollowResponse
				if group, err = f.pull(ctx, one); err == nil {
					_, err = p.vouch(ctx, t, from) // A converter may have lost the right to act.
				}
				if err == nil {
					err = stream.SendGroup(downstream, group)
				}
				if err == nil {
					err = one.await(ctx)
				}
			}
			return err
		})
}

func (p *part) keyOf(ctx context.Context, t *term, from identity.Caller, request *chubbyv1.FollowRequest) (key feedKey, err error) {
	if key.shown, err = p.vouch(ctx, t, from); err != nil {
		return key, err
	}
	key.part, key.timely = p, request.GetTimely()
	if key.rest, err = t.localPath(request.GetPath()); err == nil && !understood(request) {
		err = api.Errorf(api.ErrInvalid, "FollowRequest has a field that this proxy does not know")
	}
	return key, err
}

// localPath returns what follows /ls/CELL in a path of this cell.
func (t *term) localPath(path string) (rest string, err error) {
	cell, rest, err := api.SplitPath(path)
	if err == nil && cell != api.LocalCell && cell != t.master.Cell {
		err = api.Errorf(api.ErrInvalid, "path %.100q is in cell %q, and this is cell %q", path, cell, t.master.Cell)
	}
	return rest, err
}

func (one *follower) await(ctx context.Context) error {
	select {
	case <-one.woken:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// add returns the sync that a new follower waits for, so that it starts no older than it would at the master.
func (f *feed) add(one *follower) uint64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.followers[one] = struct{}{}
	return f.sync()
}

func (f *feed) remove(one *follower) {
	f.mu.Lock()
	defer f.mu.Unlock()
	delete(f.followers, one)
	f.excuse(one, math.MaxUint64)
}

// position waits for a sync, and has the follower resume after a revision if that is this cell's.
func (f *feed) position(ctx context.Context, one *follower, sync uint64, after string) error {
	for {
		f.mu.Lock()
		current := f.synced >= sync
		if cell, version, ok := revision.Parse(after); current && ok && cell == f.cell && version <= f.version {
			one.started, one.version, one.snapshots = true, version, f.snapshots
		}
		f.mu.Unlock()
		if current {
			return nil
		}
		if err := one.await(ctx); err != nil {
			return err
		}
	}
}

// pull returns what the follower has not been sent: the very changes while anyone has them, or else a snapshot.
func (f *feed) pull(ctx context.Context, one *follower) (group *chubbyv1.FollowResponse, err error) {
	resumable := func() bool { return one.started && one.snapshots == f.snapshots }
	f.mu.Lock()
	defer f.mu.Unlock()
	if version := one.version; resumable() && version < f.floor {
		f.mu.Unlock()
		err = f.reach(ctx, version)
		f.mu.Lock()
	}
	if err != nil {
		return nil, err
	}
	if resumable() && one.version >= f.floor {
		group = f.after(one.version)
	} else {
		group = f.snapshot()
	}
	one.started, one.version, one.snapshots = true, f.version, f.snapshots
	for len(one.syncs) > 0 && one.syncs[0].ours <= f.synced {
		one.synced, one.syncs = one.syncs[0].theirs, one.syncs[1:]
	}
	if group.Synced = one.synced; f.timely {
		group.PatienceMs = f.patience.Milliseconds()
		one.probe(f.version)
	}
	return group, nil
}

func (f *feed) receiveRequests(downstream chubbyv1.Chubby_FollowServer, one *follower) error {
	for asked := uint64(0); ; {
		request, err := downstream.Recv()
		if err != nil {
			return err
		}
		f.mu.Lock()
		if cell, version, ok := revision.Parse(request.GetApplied()); f.timely && ok && cell == f.cell {
			f.noteApplied(one, version)
		}
		if request.GetSync() > asked {
			asked = request.GetSync()
			one.syncs = append(one.syncs[:min(1, len(one.syncs))], wish{asked, f.sync()})
		}
		f.mu.Unlock()
	}
}
