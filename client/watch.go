package client

import (
	"context"
	"sync"
)

// Value is the latest known state of one file. It never blocks and never fails:
// during an outage it stays as it was, and afterwards it catches up.
type Value struct {
	stop context.CancelFunc
	done chan struct{}
	err  error

	mu      sync.Mutex
	file    File
	exists  bool
	changed chan struct{}
}

// Watch returns the value of the file at path, which need not exist, once that
// is first known. ctx bounds only this call; Close ends the watch.
func (c *Client) Watch(ctx context.Context, path string) (*Value, error) {
	following, stop := context.WithCancel(context.WithoutCancel(ctx))
	v := &Value{stop: stop, done: make(chan struct{}), changed: make(chan struct{})}
	loaded := v.changed
	go func() {
		defer close(v.done)
		err := c.Follow(following, path, FollowOptions{}, func(update Update) error {
			v.apply(path, update)
			return nil
		})
		if following.Err() == nil {
			v.err = err
		}
	}()
	select {
	case <-loaded:
		return v, nil
	case <-v.done:
		return nil, v.Close()
	case <-ctx.Done():
		_ = v.Close()
		return nil, interrupted(ctx, nil)
	}
}

func (v *Value) apply(path string, update Update) {
	v.mu.Lock()
	defer v.mu.Unlock()
	changed := update.Reset
	if update.Reset {
		v.file, v.exists = File{}, false
	}
	for _, change := range update.Changes {
		if change.Path != path {
			continue
		}
		changed = true
		if v.file, v.exists = change.File, !change.Deleted; change.Deleted {
			v.file = File{}
		}
	}
	if changed {
		close(v.changed)
		v.changed = make(chan struct{})
	}
}

// Get returns the file, whether it exists, and a channel that is closed when either next changes.
func (v *Value) Get() (file File, exists bool, changed <-chan struct{}) {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.file, v.exists, v.changed
}

// Done is closed when the value is no longer kept up to date: after Close, or
// because the client was closed.
func (v *Value) Done() <-chan struct{} { return v.done }

// Close ends the watch. It returns why the watch had ended, if it had.
func (v *Value) Close() error {
	v.stop()
	<-v.done
	return v.err
}
