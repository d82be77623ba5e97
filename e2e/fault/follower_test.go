package fault

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/e2e/fault/internal/history"
	"github.com/chubby/chubby/internal/partition"
	"github.com/chubby/chubby/internal/revision"
	"github.com/chubby/chubby/internal/testenv"
)

// follower keeps all that Follow tells it of the whole cell.
type follower struct {
	node string

	mu sync.Mutex
	// first has for each partition the version after the snapshot's. It is nil until that has come.
	first   []uint64
	logs    []history.Log
	updates int
	ended   error
}

// follow returns once the follower has its snapshot.
func (c *cell) follow(node string, options client.FollowOptions) *follower {
	c.t.Helper()
	return c.followAt(c.addresses, node, options)
}

func (c *cell) followAt(addresses []string, node string, options client.FollowOptions) *follower {
	c.t.Helper()
	f, connection := &follower{node: node}, c.clientAt(addresses, node, client.Config{})
	ctx, cancel := context.WithCancel(c.t.Context())
	var running sync.WaitGroup
	c.t.Cleanup(func() {
		cancel()
		running.Wait()
	})
	running.Go(func() {
		err := connection.Follow(ctx, "/ls/local", options, f.apply)
		f.mu.Lock()
		defer f.mu.Unlock()
		f.ended = err
	})
	f.await(c, 0)
	return f
}

func (f *follower) apply(update client.Update) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	switch {
	case f.first == nil && update.More:
	case f.first == nil:
		for part := range strings.SplitSeq(string(update.Revision), ",") {
			_, version, _ := revision.Parse(part)
			f.first, f.logs = append(f.first, version+1), append(f.logs, nil)
		}
	case update.Reset || update.Skipped:
		// No fault here lasts for as many changes as the cell's history keeps.
		return fmt.Errorf("a snapshot came in place of update %d", f.updates+1)
	default:
		f.updates++
		for _, change := range update.Changes {
			index := partition.Place{Count: len(f.logs)}.Of(change.Path)
			f.logs[index] = append(f.logs[index], history.Change{
				Version: change.Stat.Version, Path: change.Path, Value: change.Contents,
				Written: change.Written, Deleted: change.Deleted, Update: f.updates, Seen: history.Now(),
			})
		}
	}
	return nil
}

// await returns the log once it reaches a version, and fails the test if it is out of order.
func (f *follower) await(c *cell, version uint64) history.Log {
	c.t.Helper()
	return f.awaitIn(c, 0, version)
}

func (f *follower) awaitIn(c *cell, index int, version uint64) (log history.Log) {
	c.t.Helper()
	testenv.Eventually(c.t, func() error {
		f.mu.Lock()
		defer f.mu.Unlock()
		var first uint64
		if f.first != nil {
			first, log = f.first[index], slices.Clip(f.logs[index])
		}
		if err := errors.Join(f.ended, log.CheckOrder(first)); err != nil {
			c.t.Fatalf("%s: %v", f.node, err)
		}
		if first+uint64(len(log)) <= version {
			return fmt.Errorf("%s has not been told of change %d", f.node, version)
		}
		return nil
	})
	return log
}
