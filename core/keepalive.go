package core

import (
	"context"
	"errors"
	"io"
	"iter"
	"slices"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/core/internal/rules"
	"github.com/chubby/chubby/internal/identity"
)

const (
	// Heartbeats let a client notice a silent master. With many streams they
	// are spaced out, to at most 5,000 a second in all.
	minHeartbeat       = 400 * time.Millisecond
	heartbeatPerStream = 200 * time.Microsecond
	// messageBytes is where a stream starts a new message.
	messageBytes = 1 << 20
	// maxOutboxUpdates is how far a client may fall behind in reading its stream.
	maxOutboxUpdates = 1 << 20
	// A client that is fullOutbox updates behind is not listened to until it has read some.
	fullOutbox = 2 * api.MaxRenewals
	// strangerHeartbeat is for a caller who may do nothing, and so has no say in the others' heartbeats.
	strangerHeartbeat = 10 * time.Second
	// maxSessionLength is more than that of any session's name.
	maxSessionLength = 64
)

var errTermOver = api.Errorf(api.ErrNotMaster, "this replica is no longer the master")

// outbox is the lease.Sink of one KeepAlive stream.
type outbox struct {
	filled, emptied signal
	fail            context.CancelCauseFunc

	mu      sync.Mutex
	updates []*chubbyv1.SessionUpdate
	closed  bool
}

func (o *outbox) Send(update *chubbyv1.SessionUpdate) {
	o.mu.Lock()
	defer o.mu.Unlock()
	switch {
	case o.closed:
	case len(o.updates) == maxOutboxUpdates:
		o.updates, o.closed = nil, true
		o.fail(api.Errorf(api.ErrOverLimit, "the client does not read its KeepAlive stream"))
	default:
		o.updates = append(o.updates, update)
		o.filled.raise()
	}
}

func (o *outbox) take(last bool) []*chubbyv1.SessionUpdate {
	o.mu.Lock()
	defer o.mu.Unlock()
	updates := o.updates
	o.updates, o.closed = nil, o.closed || last
	o.emptied.raise()
	return updates
}

func (o *outbox) awaitRoom(ctx context.Context) error {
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

// pump runs the two directions of a stream until one fails or the term ends.
// They are left to end with the stream, which gRPC closes when the handler
// returns: a Send to a client that does not read would block it for ever.
func (t *term) pump(ctx context.Context, fail context.CancelCauseFunc, directions ...func() error) error {
	for _, direction := range directions {
		go func() {
			if err := direction(); !errors.Is(err, io.EOF) {
				fail(err)
			}
		}()
	}
	select {
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-t.ctx.Done():
		return errTermOver
	}
}

func (s *service) KeepAlive(stream chubbyv1.Chubby_KeepAliveServer) error {
	t, err := s.master()
	if err != nil {
		return err
	}
	caller, err := identity.FromGRPC(stream.Context())
	if err != nil {
		return err
	}
	var known bool
	t.do(func(m *rules.Master, _ rules.Now) { known = m.Knows(caller) })
	shortest := strangerHeartbeat
	if known {
		shortest = minHeartbeat
		t.streams.Add(1)
		defer t.streams.Add(-1)
	}
	ctx, fail := context.WithCancelCause(stream.Context())
	defer fail(nil)
	out := &outbox{filled: newSignal(), emptied: newSignal(), fail: fail}
	defer out.take(true)
	return t.pump(ctx, fail,
		func() error { return t.receiveRenewals(ctx, stream, caller, out) },
		func() error { return t.sendUpdates(ctx, stream, out, shortest, s.replica.otherAddresses) })
}

func (t *term) receiveRenewals(ctx context.Context, stream chubbyv1.Chubby_KeepAliveServer, caller rules.Caller, out *outbox) error {
	sink := locate(ctx, out)
	for {
		request, err := stream.Recv()
		if err != nil {
			return err
		}
		if n := len(request.GetRenewals()); n > api.MaxRenewals {
			return api.Errorf(api.ErrTooLarge, "%d renewals in one message are over the limit of %d", n, api.MaxRenewals)
		}
		if slices.ContainsFunc(request.GetRenewals(), func(r *chubbyv1.Renewal) bool { return len(r.GetSession()) > maxSessionLength }) {
			return api.Errorf(api.ErrInvalid, "a renewal's session is longer than the limit of %d bytes", maxSessionLength)
		}
		if err := out.awaitRoom(ctx); err != nil {
			return err
		}
		t.do(func(m *rules.Master, now rules.Now) { m.Renew(now, caller, request.GetRenewals(), sink) })
	}
}

func (t *term) sendUpdates(ctx context.Context, stream chubbyv1.Chubby_KeepAliveServer, out *outbox, shortest time.Duration, others func(told *[]string) []string) error {
	var told []string
	beat := time.NewTimer(0)
	defer beat.Stop()
	for greeted := false; ; greeted = true {
		select {
		case <-ctx.Done():
			return nil
		case <-beat.C:
			if greeted && t.cutOff.Load() {
				beat.Reset(quorumEvery / 4)
				continue
			}
		case <-out.filled:
		}
		interval := max(shortest, time.Duration(t.streams.Load())*heartbeatPerStream)
		beat.Reset(interval)
		for updates := range messages(out.take(false)) {
			if err := stream.Send(&chubbyv1.KeepAliveResponse{Epoch: t.store.Epoch, HeartbeatMs: interval.Milliseconds(), Updates: updates, Addresses: others(&told)}); err != nil {
				return err
			}
		}
	}
}

// messages splits items into runs that fit a message, and says which is the last. There is always one.
func messages[T proto.Message](items []T) iter.Seq2[[]T, bool] {
	return func(yield func([]T, bool) bool) {
		start, size := 0, 0
		for i, item := range items {
			if size >= messageBytes {
				if !yield(items[start:i], false) {
					return
				}
				start, size = i, 0
			}
			size += proto.Size(item)
		}
		yield(items[start:], true)
	}
}
