package namefront

import (
	"context"
	"errors"
	"time"

	"golang.org/x/time/rate"
	"google.golang.org/grpc/health/grpc_health_v1"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/namefront/internal/index"
)

const (
	// refusalPause is the wait before asking a cell that has refused again.
	refusalPause = time.Second
	// Skipped files are logged at skipsPerSecond, after a burst of skipBurst.
	skipsPerSecond = 10
	skipBurst      = 100
)

// follower feeds the table from the cell. It runs on one goroutine.
type follower struct {
	*Server
	// loading takes in a snapshot while the table still serves the names before it.
	loading *index.Index
	lost    bool
	skipLog *rate.Limiter
	// unlogged counts the skips since the last that was logged.
	unlogged int
}

// follow keeps the table current until ctx ends or the client is closed.
func (s *Server) follow(ctx context.Context) error {
	f := &follower{Server: s, skipLog: rate.NewLimiter(skipsPerSecond, skipBurst)}
	options := client.FollowOptions{Timely: true, OnConnection: func(connected bool) {
		if ctx.Err() == nil {
			f.setConnected(connected)
		}
	}}
	options.OnDenied = func(err error) {
		s.logger.Error("publishing no names, since the cell refuses to show them", "error", err)
	}
	for {
		err := s.client.Follow(ctx, api.NamesDir, options, f.apply)
		switch {
		case ctx.Err() != nil:
			return nil
		case errors.Is(err, api.ErrClosed):
			return err
		}
		s.logger.Error("the cell refuses to send the names", "error", err)
		select {
		case <-ctx.Done():
		case <-time.After(refusalPause):
		}
	}
}

func (f *follower) setConnected(connected bool) {
	f.table.setStale(!connected)
	switch {
	case !connected:
		f.logger.Warn("lost the cell; serving the last known names")
	case f.lost:
		f.logger.Info("names are current again")
	}
	f.lost = !connected
}

func (f *follower) apply(update client.Update) error {
	if update.Reset {
		f.loading = index.New()
	}
	faults := make([]error, len(update.Changes))
	if f.loading == nil {
		f.table.apply(update.Changes, faults)
	} else {
		for i, change := range update.Changes {
			_, faults[i] = f.loading.Apply(change)
		}
		if !update.More {
			f.table.replace(f.loading)
			f.loading = nil
			f.setHealth(grpc_health_v1.HealthCheckResponse_SERVING)
		}
	}
	for i, fault := range faults {
		if fault != nil {
			f.report(update.Changes[i], fault)
		}
	}
	return nil
}

func (f *follower) report(change client.Change, fault error) {
	// Every election's file is empty from its creation to its first winner.
	unwritten := !change.Stat.Directory && change.Contents == "" && (change.Stat.ContentGeneration <= 1 || change.Stat.Version == change.Stat.Instance)
	switch {
	case unwritten || !change.Created && !change.Written:
	case !f.skipLog.Allow():
		f.unlogged++
	default:
		if f.unlogged > 0 {
			f.logger.Warn("skipped more names than are logged", "count", f.unlogged)
			f.unlogged = 0
		}
		f.logger.Warn("skipped a name", "path", change.Path, "error", fault)
	}
}
