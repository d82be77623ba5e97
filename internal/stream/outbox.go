package stream

import (
	"context"
	"sync"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
)

const (
	// maxOutboxUpdates is how far a client may fall behind in reading its stream.
	maxOutboxUpdates = 1 << 20
	// A client that is fullOutbox updates behind is not listened to until it has read some.
	fullOutbox = 2 * api.MaxRenewals
)

// Signal wakes one goroutine, and never blocks the sender.
type Signal chan struct{}

// NewSignal returns a signal that has not been raised.
func NewSignal() Signal { return make(Signal, 1) }

// Raise wakes the goroutine, now or when it next waits.
func (s Signal) Raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// Outbox is the lease.Sink of one KeepAlive stream.
type Outbox struct {
	filled, emptied Signal
	fail            context.CancelCauseFunc

	mu      sync.Mutex
	updates []*chubbyv1.SessionUpdate
	closed  bool
}

func newOutbox(fail context.CancelCauseFunc) *Outbox {
	return &Outbox{filled: NewSignal(), emptied: NewSignal(), fail: fail}
}

// Send queues an update, or drops it if the stream has ended.
func (o *Outbox) Send(update *chubbyv1.SessionUpdate) {
	o.mu.Lock()
	defer o.mu.Unlock()
	switch {
	case o.closed:
	case len(o.updates) == maxOutboxUpdates:
		o.updates, o.closed = nil, true
		o.fail(api.Errorf(api.ErrOverLimit, "the client does not read its KeepAlive stream"))
	default:
		o.updates = append(o.updates, update)
		o.filled.Raise()
	}
}

// Closed reports whether the stream has ended.
func (o *Outbox) Closed() bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.closed
}

func (o *Outbox) take(last bool) []*chubbyv1.SessionUpdate {
	o.mu.Lock()
	defer o.mu.Unlock()
	updates := o.updates
	o.updates, o.closed = nil, o.closed || last
	o.emptied.Raise()
	return updates
}

func (o *Outbox) awaitRoom(ctx context.Context) error {
	for ctx.Err() == nil {
		o.mu.Lock()
		full := len(o.updates) >= fullOutbox
		o.mu.Unlock()
		if !full {
			return nil
		}
		select {
		case <-o.emptied:
		case <-ctx.Done():
		}
	}
	return context.Cause(ctx)
}
