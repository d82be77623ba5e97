// Package mirror keeps a read-only copy of one cell's subtree in another (§2.12).
//
// Any number of mirrors may run for one copy. They elect a worker through the
// target cell, and its sequencer fences every write.
package mirror

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/wait"
)

const (
	// What has failed is tried again after firstRetry, and then ever more seldom.
	firstRetry = time.Second
	lastRetry  = 30 * time.Second
	// standbyPoll is how often a new mirror looks whether another is the worker.
	standbyPoll = 250 * time.Millisecond
)

// Config configures a [Mirror].
type Config struct {
	// Source and Target are clients of the two cells. Both should have [client.NoCache].
	Source, Target *client.Client
	// From is the original, as Source spells it. To is the copy, as Target does.
	From, To string
	// Adopt lets the mirror replace and delete ordinary nodes that are where the copy belongs.
	Adopt bool
	// Logger may be nil.
	Logger *slog.Logger
}

// Check refuses bad paths.
func (c Config) Check() error {
	if _, _, err := api.SplitPath(c.From); err != nil {
		return fmt.Errorf("the source: %w", err)
	}
	if _, err := api.MirrorName(c.To); err != nil {
		return fmt.Errorf("the copy: %w", err)
	}
	return nil
}

// Mirror is one contender for the work of keeping a copy.
type Mirror struct {
	config Config
	name   string
	*report
}

// New fails only on a bad Config.
func New(config Config) (*Mirror, error) {
	if err := config.Check(); err != nil {
		return nil, err
	}
	name, _ := api.MirrorName(config.To)
	logger := cmp.Or(config.Logger, slog.New(slog.DiscardHandler))
	return &Mirror{config, name, &report{path: config.To, target: config.Target, logger: logger}}, nil
}

var errInDoubt = errors.New("the session with the target cell was in doubt")

// Serve campaigns and works until ctx ends. No outage or refusal makes it
// return: [Mirror.Ready] tells of those.
func (m *Mirror) Serve(ctx context.Context) error {
	var watcher sync.WaitGroup
	defer watcher.Wait()
	watcher.Go(func() { m.awaitWorker(ctx) })
	for ctx.Err() == nil {
		// A write in doubt could land after the copy has been read again. So a
		// sequencer serves for one term only, and the next one fences such writes.
		var used api.Sequencer
		options := client.ElectOptions{LockDelay: client.NoLockDelay}
		err := m.config.Target.Elect(ctx, api.MirrorLock(m.name), options, func(ctx context.Context, s api.Sequencer) error {
			if s == used {
				return errInDoubt
			}
			used = s
			m.beginTerm()
			defer m.endTerm()
			return m.work(ctx, s)
		})
		if ctx.Err() == nil {
			m.lostElection(err, used == "")
			wait.For(ctx, firstRetry)
		}
	}
	return nil
}

// awaitWorker keeps a mirror from being ready as a standby when it is about to become the worker.
func (m *Mirror) awaitWorker(ctx context.Context) {
	for ctx.Err() == nil {
		wait.For(ctx, standbyPoll)
		if stat, err := m.config.Target.Stat(ctx, api.MirrorLock(m.name)); stat.Lock != client.Free || errors.Is(err, api.ErrPermission) {
			m.sawWorker()
			return
		}
	}
}
