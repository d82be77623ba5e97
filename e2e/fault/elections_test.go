package fault

import (
	"context"
	"runtime"
	"sync"
	"testing"
	"time"

	"github.com/chubby/chubby/e2e/internal/rig"
)

// keepsMaster requires that trouble can pass without a change of master. It has
// several tries, since a machine that is loaded by more than the test may really
// stop a master for a whole election timeout.
func (c *cell) keepsMaster(trouble func(master *rig.Server)) {
	c.t.Helper()
	const tries = 4
	for range tries {
		before := c.master()
		trouble(before.Server)
		c.restore()
		after := c.master()
		if after == before {
			return
		}
		c.t.Logf("the epoch went from %d to %d", before.epoch, after.epoch)
	}
	c.t.Errorf("the master changed in each of %d tries", tries)
}

// TestBusyMachineCausesNoElection is not parallel, as it takes every core.
func TestBusyMachineCausesNoElection(t *testing.T) {
	c := startCell(t)
	writer := c.uncached("writer")
	for range 3 * runtime.NumCPU() {
		rig.Start(t, rig.Command{Path: "sh", Args: []string{"-c", "while :; do :; done"}})
	}
	c.keepsMaster(func(master *rig.Server) {
		ctx, cancel := context.WithCancel(t.Context())
		var writers sync.WaitGroup
		defer writers.Wait()
		defer cancel()
		for range 16 {
			writers.Go(func() {
				for ctx.Err() == nil {
					if _, err := writer.WriteFile(ctx, "/ls/local/file", make([]byte, 1024)); err != nil && ctx.Err() == nil {
						t.Error(err)
						return
					}
				}
			})
		}
		for range 6 {
			time.Sleep(400 * time.Millisecond)
			master.Pause()
			time.Sleep(200 * time.Millisecond)
			master.Resume()
		}
	})
}

func TestReturningFollowerCausesNoElection(t *testing.T) {
	t.Parallel()
	c := startCell(t)
	for _, remove := range []func(*rig.Server){
		func(follower *rig.Server) { follower.Pause() },
		func(follower *rig.Server) { c.net.Partition(names(follower), names(c.replicas...)) },
	} {
		c.keepsMaster(func(master *rig.Server) {
			remove(c.except(master)[0])
			time.Sleep(2 * time.Second) // Longer than any election timeout.
			c.restore()
			time.Sleep(500 * time.Millisecond)
		})
	}
}
