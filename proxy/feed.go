package proxy

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/internal/identity"
	"github.com/chubby/chubby/internal/stream"
)

const (
	maxFeeds     = 10_000
	maxFollowers = 200_000
	// feedLinger keeps a feed for followers that are about to come back.
	feedLinger = 10 * time.Second
	// followSilence is how long a stream with a heartbeat each second may be silent.
	followSilence = 5 * time.Second
)

// feeds has one stream from upstream for all who follow a path in the same way.
// They must have the same credentials, since the master leaves out what those may not read.
type feeds struct {
	followers atomic.Int64

	mu    sync.Mutex
	byKey map[feedKey]*feed
}

type feedKey struct {
	part   *part
	rest   string
	shown  identity.Credentials
	timely bool
}

type feed struct {
	feedKey
	// ctx ends when the feed is given up, and its cause is then its followers' error.
	ctx context.Context
	end context.CancelCauseFunc
	// posted wakes the sender of acknowledgements and syncs.
	posted stream.Signal
	// backfilling is held by the one follower that asks upstream for older changes.
	backfilling chan struct{}
	// users and unused belong to the mutex of feeds.
	users  int
	unused *time.Timer

	mu sync.Mutex
	subtree
	followers map[*follower]struct{}
	// wanted numbers the latest wish to be up to date, and synced the latest that is met.
	wanted, synced uint64
	// tooOld is the latest version that upstream could not resume from.
	tooOld uint64
	timeliness
}

// join returns the feed for a key, which must be left.
func (all *feeds) join(key feedKey) (*feed, error) {
	p := key.part
	all.mu.Lock()
	defer all.mu.Unlock()
	f := all.byKey[key]
	fresh := f == nil || f.ctx.Err() != nil
	switch {
	case fresh && p.emergency.Load():
		return nil, errEmergency
	case fresh && len(all.byKey) >= maxFeeds || all.followers.Load() >= maxFollowers:
		return nil, api.Errorf(api.ErrOverLimit, "a proxy serves at most %d followers, of %d different subtrees or callers", maxFollowers, maxFeeds)
	case fresh:
		f = &feed{feedKey: key, posted: stream.NewSignal(), backfilling: make(chan struct{}, 1), followers: map[*follower]struct{}{}}
		f.ctx, f.end = context.WithCancelCause(p.running)
		if all.byKey == nil {
			all.byKey = map[feedKey]*feed{}
		}
		all.byKey[key] = f
		p.workers.Go(func() {
			f.run()
			all.forget(f)
		})
	case f.unused != nil:
		f.unused.Stop()
	}
	f.users++
	all.followers.Add(1)
	return f, nil
}

func (all *feeds) leave(f *feed) {
	all.mu.Lock()
	defer all.mu.Unlock()
	all.followers.Add(-1)
	if f.users--; f.users > 0 {
		return
	}
	f.unused = time.AfterFunc(feedLinger, func() {
		all.mu.Lock()
		defer all.mu.Unlock()
		if f.users == 0 {
			f.end(stream.ErrTermOver)
		}
	})
}

func (all *feeds) forget(f *feed) {
	all.mu.Lock()
	defer all.mu.Unlock()
	if all.byKey[f.feedKey] == f {
		delete(all.byKey, f.feedKey)
	}
}
