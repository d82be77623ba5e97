package client

import (
	"context"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/internal/wait"
)

// outageRetry is the pause before a recipe tries again.
const outageRetry = 200 * time.Millisecond

// ElectOptions are the options of [Client.Elect].
type ElectOptions struct {
	// Contents, unless nil, are written in the same step as leadership is won.
	Contents []byte
	// LockDelay is as in [OpenOptions].
	LockDelay time.Duration
}

// Elect campaigns for the lock at path, creating the file and its parents, and
// calls lead while this process is the leader.
//
// The context given to lead ends as soon as leadership is in doubt, which is
// before another can lead. lead must then return; its result is ignored, and it
// is called again when leadership is certain again, with the same sequencer if
// the hold survived. If lead returns for any other reason, Elect gives up the
// lock and returns its result. No outage makes Elect return.
func (c *Client) Elect(ctx context.Context, path string, options ElectOptions, lead func(context.Context, api.Sequencer) error) error {
	open := OpenOptions{Write: true, Create: MayCreate, Parents: true, LockDelay: options.LockDelay}
	for again := false; ; again = true {
		h, sequencer, err := c.campaign(ctx, path, open, again, func(h Handle) (api.Sequencer, error) {
			return h.Acquire(ctx, LockOptions{Contents: options.Contents})
		})
		if err != nil {
			return err
		}
		finished, err := leadWhileHeld(ctx, h, sequencer, lead)
		closeSoon(ctx, h)
		if finished {
			return err
		}
	}
}

// leadWhileHeld returns with finished false if the hold was lost.
func leadWhileHeld(ctx context.Context, h Handle, sequencer api.Sequencer, lead func(context.Context, api.Sequencer) error) (finished bool, err error) {
	for {
		safe, stop, err := h.WhileSafe(ctx)
		if err != nil {
			return false, err
		}
		err = lead(safe, sequencer)
		inDoubt := safe.Err() != nil && ctx.Err() == nil
		stop()
		if !inDoubt {
			return true, err
		}
	}
}

// campaign opens a node and takes its lock, through any outage. A recipe that has
// run before waits for a full quota too; at its start the caller is told.
func (c *Client) campaign(ctx context.Context, path string, open OpenOptions, again bool, acquire func(Handle) (api.Sequencer, error)) (Handle, api.Sequencer, error) {
	for {
		h, err := c.openUncached(ctx, path, open, true)
		if err == nil {
			var sequencer api.Sequencer
			if sequencer, err = acquire(h); err == nil {
				return h, sequencer, nil
			}
			closeSoon(ctx, h)
		}
		if ctx.Err() != nil || !passing(err, again) {
			return Handle{}, "", err
		}
		wait.For(ctx, outageRetry)
	}
}

// passing reports whether trying again may get past err.
func passing(err error, again bool) bool {
	switch api.KindOf(err) {
	case api.ErrUnavailable, api.ErrOutcomeUnknown, api.ErrSessionExpired, api.ErrStaleHandle:
		return true
	case api.ErrOverLimit, api.ErrNoSpace:
		return again
	default:
		return false
	}
}

// closeSoon waits a little for a handle to close, even if ctx has ended.
func closeSoon(ctx context.Context, h Handle) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), closeTimeout)
	defer cancel()
	h.Close(ctx)
}
