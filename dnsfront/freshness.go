package dnsfront

import (
	"log/slog"
	"sync"
	"time"

	"github.com/chubby/chubby/dnsfront/internal/authority"
)

// feed is one of the subtrees that the bridge follows.
type feed int

const (
	namesFeed feed = iota
	zonesFeed
	feedCount
)

// freshness sets the store's condition from the state of the feeds.
type freshness struct {
	store    *authority.Store
	logger   *slog.Logger
	maxStale time.Duration

	mu                sync.Mutex
	connected, loaded [feedCount]bool
	// lost is when the data became stale, and expiry ends that. Both are zero while it is current.
	lost   time.Time
	expiry *time.Timer
}

func (f *freshness) set(which feed, connected bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.connected[which] = connected
	f.loaded[which] = f.loaded[which] || connected
	all := [feedCount]bool{true, true}
	switch {
	case f.loaded != all:
	case f.connected == all:
		if f.expiry != nil {
			f.expiry.Stop()
			f.logger.Info("the names are current again", "stale_for", time.Since(f.lost).Round(time.Millisecond))
		}
		f.lost, f.expiry = time.Time{}, nil
		f.store.SetCondition(authority.Current)
	case f.expiry == nil:
		lost := time.Now()
		f.lost, f.expiry = lost, time.AfterFunc(f.maxStale, func() { f.expire(lost) })
		f.store.SetCondition(authority.Stale)
		f.logger.Warn("the cell is out of reach: serving stale names", "for_at_most", f.maxStale)
	}
}

func (f *freshness) expire(lost time.Time) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.lost.Equal(lost) { // Otherwise the timer fired just as that outage ended.
		f.store.SetCondition(authority.Expired)
		f.logger.Error("the names are too stale to serve: answering SERVFAIL until the cell is back")
	}
}

// staleFor returns how long the data has been stale, or 0.
func (f *freshness) staleFor() time.Duration {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.lost.IsZero() {
		return 0
	}
	return time.Since(f.lost)
}

func (f *freshness) stop() {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.expiry != nil {
		f.expiry.Stop()
	}
}
