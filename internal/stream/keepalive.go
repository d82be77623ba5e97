package stream

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
)

const (
	// Heartbeats let a client notice a silent server. With many streams they
	// are spaced out, to at most 5,000 a second in all.
	minHeartbeat       = 400 * time.Millisecond
	heartbeatPerStream = 200 * time.Microsecond
	// strangerHeartbeat is for a caller who may do nothing, and so has no say in the others' heartbeats.
	strangerHeartbeat = 10 * time.Second
	// mutePoll is how soon heartbeats start again.
	mutePoll = 50 * time.Millisecond
	// maxSessionLength is more than that of any session's name.
	maxSessionLength = 64
)

// KeepAlives counts the KeepAlive streams of one server.
type KeepAlives struct{ count atomic.Int64 }

// KeepAlive is how one stream is served.
type KeepAlive struct {
	Epoch, Proxy uint64
	// Known says that the caller is recognised and has been granted something.
	Known bool
	// Over ends the stream when it is closed.
	Over <-chan struct{}
	// Mute, if set, stops the heartbeats while it returns true.
	Mute func() bool
	// Clock returns a past reading of the cell's clock.
	Clock func() int64
	// Addresses, if set, returns those that the client should be told next.
	Addresses func() []string
	// Renew serves the renewals of one message.
	Renew func([]*chubbyv1.Renewal, *Outbox)
}

// Serve returns when the stream has ended.
func (all *KeepAlives) Serve(s chubbyv1.Chubby_KeepAliveServer, k KeepAlive) error {
	shortest := strangerHeartbeat
	if k.Known {
		shortest = minHeartbeat
		all.count.Add(1)
		defer all.count.Add(-1)
	}
	interval := func() time.Duration { return max(shortest, time.Duration(all.count.Load())*heartbeatPerStream) }
	ctx, fail := context.WithCancelCause(s.Context())
	defer fail(nil)
	out := newOutbox(fail)
	defer out.take(true)
	return Pump(ctx, fail, k.Over,
		func() error { return k.receive(ctx, s, out) },
		func() error { return k.send(ctx, s, out, interval) })
}

func (k *KeepAlive) receive(ctx context.Context, s chubbyv1.Chubby_KeepAliveServer, out *Outbox) error {
	for {
		request, err := s.Recv()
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
		k.Renew(request.GetRenewals(), out)
	}
}

func (k *KeepAlive) send(ctx context.Context, s chubbyv1.Chubby_KeepAliveServer, out *Outbox, interval func() time.Duration) error {
	beat := time.NewTimer(0)
	defer beat.Stop()
	for greeted := false; ; greeted = true {
		select {
		case <-ctx.Done():
			return nil
		case <-beat.C:
			if greeted && k.Mute != nil && k.Mute() {
				beat.Reset(mutePoll)
				continue
			}
		case <-out.filled:
		}
		next := interval()
		beat.Reset(next)
		for updates := range messages(out.take(false)) {
			response := &chubbyv1.KeepAliveResponse{Epoch: k.Epoch, Proxy: k.Proxy, HeartbeatMs: next.Milliseconds(), ClockMs: k.Clock(), Updates: updates}
			if k.Addresses != nil {
				response.Addresses = k.Addresses()
			}
			if err := s.Send(response); err != nil {
				return err
			}
		}
	}
}
