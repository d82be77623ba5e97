package client

import (
	"context"

	"github.com/chubby/chubby/api"
)

// Registration is an ephemeral file that is kept in being.
type Registration struct {
	stop context.CancelFunc
	done chan struct{}
	err  error
}

// Register publishes contents in an ephemeral file at path, creating its
// parents, and returns once they are there. The file goes when this process
// dies or the registration is closed. If it goes for any other reason, such as
// a long outage, it is created again.
//
// A path has one registrant at a time: a second waits, for as long as ctx
// allows, and takes over when the first has gone. A permanent file at path
// gives api.ErrExists. ctx bounds only this call, not the registration.
func (c *Client) Register(ctx context.Context, path string, contents []byte) (*Registration, error) {
	contents = append([]byte{}, contents...)
	h, err := c.register(ctx, path, contents, false)
	if err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.WithoutCancel(ctx))
	r := &Registration{stop: stop, done: make(chan struct{})}
	go func() {
		defer close(r.done)
		for err == nil {
			select {
			case <-h.Held().Done():
			case <-ctx.Done():
			}
			closeSoon(ctx, h)
			h, err = c.register(ctx, path, contents, true)
		}
		if ctx.Err() == nil {
			r.err = err
		}
	}()
	return r, nil
}

func (c *Client) register(ctx context.Context, path string, contents []byte, again bool) (Handle, error) {
	open := OpenOptions{Write: true, Create: MayCreate, Parents: true, Ephemeral: true, Contents: contents, LockDelay: NoLockDelay}
	h, _, err := c.campaign(ctx, path, open, again, func(h Handle) (api.Sequencer, error) {
		if o, _ := h.get(); o.remote != nil && !o.remote.ephemeral {
			return "", api.Errorf(api.ErrExists, "%q is a permanent node; delete it before registering there", path)
		}
		return h.Acquire(ctx, LockOptions{Contents: contents})
	})
	return h, err
}

// Done is closed when the registration has ended: by Close, or because the
// file could not be created again.
func (r *Registration) Done() <-chan struct{} { return r.done }

// Close deletes the file. It returns why the registration had ended, if it had.
func (r *Registration) Close() error {
	r.stop()
	<-r.done
	return r.err
}
