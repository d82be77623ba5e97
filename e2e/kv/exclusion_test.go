package kv

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/bsm/redislock"
	"github.com/go-redsync/redsync/v4"
	"github.com/go-redsync/redsync/v4/redis/goredis/v9"
	"github.com/redis/go-redis/v9"

	"github.com/chubby/chubby/e2e/internal/rig"
	"github.com/chubby/chubby/internal/testenv"
)

// lockLife is what a lock that is never released costs the others.
const lockLife = 3 * time.Second

// A locker tries once to take the key "lock". It returns the value that it wrote, and how to release it.
type locker func(ctx context.Context, c *redis.Client) (value string, release func(), err error)

var lockers = map[string]locker{
	"redsync": func(ctx context.Context, c *redis.Client) (string, func(), error) {
		m := redsync.New(goredis.NewPool(c)).NewMutex("lock", redsync.WithExpiry(lockLife), redsync.WithTimeoutFactor(0.5))
		err := m.TryLockContext(ctx)
		return m.Value(), func() { _, _ = m.UnlockContext(ctx) }, err
	},
	"redislock": func(ctx context.Context, c *redis.Client) (string, func(), error) {
		l, err := redislock.Obtain(ctx, c, "lock", lockLife, nil)
		if err != nil {
			return "", nil, err
		}
		return l.Token(), func() { _ = l.Release(ctx) }, nil
	},
}

// hold is a time throughout which a contender was entitled to the lock. fence is 0 if it was not read in time.
type hold struct {
	who      string
	from, to time.Time
	fence    int64
}

type holds struct {
	mu  sync.Mutex
	all []hold
}

func (h *holds) contend(ctx context.Context, who string, c *redis.Client, try locker) {
	for ; ctx.Err() == nil; time.Sleep(15 * time.Millisecond) {
		expires := time.Now().Add(lockLife)
		value, release, err := try(ctx, c)
		if err != nil {
			continue
		}
		held := hold{who: who, from: time.Now()}
		if stat, ok := c.Do(ctx, "CHUBBY.STAT", "lock").Val().(map[any]any); ok && stat["value"] == value {
			held.fence = stat["fence"].(int64)
		}
		time.Sleep(20 * time.Millisecond) // The work.
		if held.to = time.Now(); expires.Before(held.to) {
			held.to = expires
		}
		if release(); held.from.Before(held.to) {
			h.mu.Lock()
			h.all = append(h.all, held)
			h.mu.Unlock()
		}
	}
}

// awaitTurns waits until every contender has held the lock again.
func (h *holds) awaitTurns(t *testing.T, contenders int) {
	since := time.Now()
	testenv.Eventually(t, func() error {
		h.mu.Lock()
		defer h.mu.Unlock()
		seen := map[string]bool{}
		for _, held := range h.all {
			if held.from.After(since) && held.fence != 0 {
				seen[held.who] = true
			}
		}
		if len(seen) < contenders {
			return fmt.Errorf("only %v have held the lock", seen)
		}
		return nil
	})
}

func (h *holds) verify(t *testing.T) {
	slices.SortFunc(h.all, func(a, b hold) int { return a.from.Compare(b.from) })
	var last hold
	var fence int64
	for _, held := range h.all {
		if held.from.Before(last.to) || held.fence != 0 && held.fence <= fence {
			t.Errorf("%+v follows %+v and the fence %d", held, last, fence)
		}
		last, fence = held, max(fence, held.fence)
	}
	t.Logf("%d holds", len(h.all))
}

func TestLocksExcludeWhileTheMasterAndAConverterAreKilled(t *testing.T) {
	t.Parallel()
	cell := rig.Replicas(t, 3, rig.Options{})
	doomed, survivor := cell.Converter("resp"), cell.Converter("resp")
	ctx, stop := context.WithCancel(t.Context())
	var contenders sync.WaitGroup
	defer contenders.Wait()
	defer stop()
	var history holds
	for i, converter := range []*rig.Server{doomed, survivor} {
		for name, try := range lockers {
			c := connect(t, converter, 3)
			contenders.Go(func() { history.contend(ctx, fmt.Sprint(name, " on ", i), c, try) })
		}
	}
	history.awaitTurns(t, 2*len(lockers))

	// These two are held throughout. The first is the lock that Redis loses: taken just before its master dies.
	first, second := connect(t, doomed, 3), connect(t, survivor, 3)
	sequencer := must(first.Do(ctx, "CHUBBY.LOCK", "real", "DELAY", 0).Text())
	master := cell.Master()
	must(redislock.Obtain(ctx, first, "kept", time.Hour, nil))
	master.Kill()
	history.awaitTurns(t, 2*len(lockers))
	equal(t, second.Do(ctx, "CHUBBY.LOCK", "real").Err(), error(redis.Nil))
	equal(t, must(second.Do(ctx, "CHUBBY.CHECK", sequencer).Int()), 1)

	doomed.Kill()
	history.awaitTurns(t, len(lockers))
	must(second.Do(ctx, "CHUBBY.LOCK", "real", "WAIT", 40000, "DELAY", 0).Text())
	equal(t, must(second.Do(ctx, "CHUBBY.CHECK", sequencer).Int()), 0)
	doomed.Restart()
	history.awaitTurns(t, 2*len(lockers))
	if _, err := redislock.Obtain(ctx, second, "kept", time.Hour, nil); !errors.Is(err, redislock.ErrNotObtained) {
		t.Errorf("taking a lock that is held gives %v", err)
	}
	stop()
	contenders.Wait()
	history.verify(t)
}
