package dnsfront

import (
	"context"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/dnsfront/internal/authority"
	"github.com/chubby/chubby/internal/zone"
)

func (s *Server) follow(ctx context.Context, which feed, path string, apply func(client.Update)) error {
	options := client.FollowOptions{Timely: true, OnConnection: func(connected bool) {
		if ctx.Err() == nil { // Shutting down is no outage.
			s.freshness.set(which, connected)
		}
	}}
	options.OnDenied = func(err error) {
		s.config.Logger.Error("publishing nothing that the cell refuses to show", "path", path, "error", err)
	}
	return s.config.Client.Follow(ctx, path, options, func(update client.Update) error {
		apply(update)
		return nil
	})
}

// namesFollower keeps the store's service names equal to the cell's.
type namesFollower struct {
	*Server
	origins []zone.Name
	// loading is the snapshot that is arriving, if one is.
	loading *authority.Names
	// skipped has the checksum of each malformed file, so that each fault is logged once.
	skipped map[string]uint64
}

func (s *Server) followNames(ctx context.Context) error {
	f := &namesFollower{Server: s, origins: s.store.NameOrigins(), skipped: map[string]uint64{}}
	return s.follow(ctx, namesFeed, api.NamesDir, f.apply)
}

func (f *namesFollower) apply(update client.Update) {
	if update.Reset {
		f.loading = f.store.NewNames()
		clear(f.skipped)
	}
	changes := make([]authority.Change, len(update.Changes))
	for i := range update.Changes {
		var err error
		changes[i], err = f.store.Prepare(&update.Changes[i])
		f.report(&update.Changes[i], err)
	}
	f.metrics.skippedNames.Store(int64(len(f.skipped)))
	// Serials are compared modulo 2^32 (RFC 1982), so the low bits serve.
	serial := uint32(update.Serial)
	if f.loading == nil {
		f.store.ChangeNames(changes, serial)
	} else {
		if f.loading.Apply(changes); update.More {
			return
		}
		f.store.ReplaceNames(f.loading, serial)
		f.loading = nil
	}
	f.notifier.changed(f.origins...)
}

func (f *namesFollower) report(change *client.Change, fault error) {
	// An empty file is how a lock looks before its first holder has written to it.
	if fault == nil || change.Deleted || change.Contents == "" && !change.Stat.Directory {
		delete(f.skipped, change.Path)
		return
	}
	if checksum, known := f.skipped[change.Path]; !known || checksum != change.Stat.Checksum {
		f.config.Logger.Warn("skipping a malformed name", "path", change.Path, "reason", fault)
	}
	f.skipped[change.Path] = change.Stat.Checksum
}
