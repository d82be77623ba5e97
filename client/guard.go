package client

import (
	"context"

	"golang.org/x/sync/semaphore"

	"github.com/chubby/chubby/api"
)

// alone is the whole of a guard's turn. A reader takes 1.
const alone = 1 << 30

// Guard is how a resource server makes sure that only a lock's current holder
// uses the resource (§2.4). Checks come from the cache while the lock is unchanged.
type Guard struct {
	client *Client
	path   string
	// turn keeps a check and its work together. Without it, work that was
	// checked under one holder could finish after the next holder's.
	turn *semaphore.Weighted
}

// Guard returns a guard for a resource that the lock at path protects. Use one
// guard for all access to the resource.
func (c *Client) Guard(path string) *Guard {
	return &Guard{client: c, path: path, turn: semaphore.NewWeighted(alone)}
}

// Write runs work, alone, if sequencer is that of the lock's exclusive holder.
// Otherwise it fails with api.ErrStaleSequencer, or api.ErrInvalid for text that
// is no sequencer.
func (g *Guard) Write(ctx context.Context, sequencer api.Sequencer, work func() error) error {
	return g.run(ctx, alone, sequencer, work)
}

// Read is Write for work that a holder in either mode may do. It may run beside other reads.
func (g *Guard) Read(ctx context.Context, sequencer api.Sequencer, work func() error) error {
	return g.run(ctx, 1, sequencer, work)
}

func (g *Guard) run(ctx context.Context, share int64, sequencer api.Sequencer, work func() error) error {
	hold, err := sequencer.Hold()
	if err != nil {
		return err
	}
	same, err := g.guards(ctx, hold.Path)
	if err != nil {
		return err
	}
	if !same {
		return api.Errorf(api.ErrStaleSequencer, "the sequencer is for the lock %q, not %q", hold.Path, g.path)
	}
	if hold.Shared && share == alone {
		return api.Errorf(api.ErrStaleSequencer, "the sequencer is for a shared hold on %q, and writing needs an exclusive one", hold.Path)
	}
	if g.turn.Acquire(ctx, share) != nil {
		return interrupted(ctx, nil)
	}
	defer g.turn.Release(share)
	if err := g.client.requireSequencer(ctx, sequencer); err != nil {
		return err
	}
	return work()
}

// guards reports whether path is the guarded lock. path is the caller's text,
// so it is compared and never used to find a cell.
func (g *Guard) guards(ctx context.Context, path string) (bool, error) {
	own, err := g.client.route(ctx, g.path)
	if err != nil {
		return false, err
	}
	name, err := own.cell.ownName(ctx)
	return path == "/ls/"+name+own.rest, err
}
