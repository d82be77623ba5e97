package proxy

import (
	"context"
	"sync"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/revision"
	"github.com/chubby/chubby/internal/silence"
	"github.com/chubby/chubby/internal/wait"
)

func (f *feed) run() {
	for f.ctx.Err() == nil {
		if at := f.part.route(f.rest); at != nil {
			refusal := api.FromGRPC(f.follow(at))
			if refusal != nil && refusal.Kind != api.ErrNotMaster {
				f.end(refusal)
			}
		}
		wait.For(f.ctx, routeRetry)
	}
}

// upstream is one Follow stream of a parent's.
type upstream struct {
	chubbyv1.Chubby_FollowClient
	quiet *silence.Timer
}

func (f *feed) open(ctx context.Context, at *parent, request *chubbyv1.FollowRequest) (up *upstream, hangUp func(), err error) {
	m, err := at.link.Master(ctx, 0)
	if err != nil {
		return nil, nil, errNoTerm
	}
	ctx, cancel := context.WithCancel(ctx)
	up = &upstream{quiet: silence.After(followSilence, cancel)}
	hangUp = func() {
		up.quiet.Stop()
		cancel()
	}
	if up.Chubby_FollowClient, err = m.For(f.shown).Follow(ctx); err != nil {
		hangUp()
		return nil, nil, err
	}
	request.Path = api.Root + f.rest
	_ = up.Send(request) // A failure shows in Recv.
	return up, hangUp, nil
}

// next returns a whole group; or, without withSnapshot, only the start of a snapshot.
func (up *upstream) next(withSnapshot bool) (*chubbyv1.FollowResponse, error) {
	var changes []*chubbyv1.Change
	for {
		response, err := up.Recv()
		if err != nil {
			return nil, err
		}
		up.quiet.Reset(followSilence)
		if changes = append(changes, response.GetChanges()...); response.GetRevision() != "" || response.GetSnapshot() && !withSnapshot {
			response.Changes = changes
			return response, nil
		}
	}
}

// follow returns when the stream fails, or the path has become another parent's.
func (f *feed) follow(at *parent) error {
	f.mu.Lock()
	after, opening := f.revision, f.wanted
	f.mu.Unlock()
	up, hangUp, err := f.open(f.ctx, at, &chubbyv1.FollowRequest{After: after, Timely: f.timely})
	if err != nil {
		return err
	}
	var sender sync.WaitGroup
	defer sender.Wait()
	defer hangUp()
	sender.Go(func() { f.sendRequests(up, opening) })
	for f.part.route(f.rest) == at {
		group, err := up.next(true)
		if err != nil {
			return err
		}
		f.receive(group, opening) // A stream starts out up to date.
	}
	return nil
}

func (f *feed) sendRequests(up *upstream, asked uint64) {
	for {
		f.mu.Lock()
		request := &chubbyv1.FollowRequest{Applied: f.applied, Sync: f.wanted}
		f.mu.Unlock()
		if (f.timely || request.GetSync() > asked) && up.Send(request) != nil {
			return
		}
		asked = request.GetSync()
		select {
		case <-f.posted:
		case <-up.Context().Done():
			return
		}
	}
}

func (f *feed) receive(group *chubbyv1.FollowResponse, synced uint64) {
	keep := historyBytes
	if f.part.emergency.Load() {
		keep = emergencyHistoryBytes
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.apply(group, keep)
	f.synced = max(f.synced, synced, group.GetSynced())
	if f.timely {
		f.expect(group)
	}
	for each := range f.followers {
		each.woken.Raise()
	}
}

// sync returns the number that synced reaches when the copy shows all that was done before now.
func (f *feed) sync() uint64 {
	f.wanted++
	f.posted.Raise()
	return f.wanted
}

// reach extends the history back to a version, if upstream still has that.
func (f *feed) reach(ctx context.Context, version uint64) error {
	select {
	case f.backfilling <- struct{}{}:
		defer func() { <-f.backfilling }()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	for ; ctx.Err() == nil; wait.For(ctx, routeRetry) {
		f.mu.Lock()
		needed, after, snapshots := version < f.floor && version > f.tooOld, revision.Format(f.cell, version), f.snapshots
		f.mu.Unlock()
		if !needed {
			return nil
		}
		group, err := f.fetchAfter(ctx, after)
		if refusal := api.FromGRPC(err); refusal != nil && refusal.Kind != api.ErrNotMaster {
			return refusal
		} else if err != nil {
			continue
		}
		f.mu.Lock()
		if group.GetSnapshot() {
			f.tooOld = max(f.tooOld, version)
		} else if f.snapshots == snapshots {
			f.backfill(version, group)
		}
		f.mu.Unlock()
		return nil
	}
	return context.Cause(ctx)
}

func (f *feed) fetchAfter(ctx context.Context, after string) (*chubbyv1.FollowResponse, error) {
	at := f.part.route(f.rest)
	if at == nil {
		return nil, errNoTerm
	}
	up, hangUp, err := f.open(ctx, at, &chubbyv1.FollowRequest{After: after})
	if err != nil {
		return nil, err
	}
	defer hangUp()
	return up.next(false)
}
