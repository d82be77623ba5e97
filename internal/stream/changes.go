package stream

import (
	"context"
	"time"

	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/subscription"
)

// SendChanges serves a Changes stream from next, whenever it is woken and as a heartbeat, until over is closed.
func SendChanges(s chubbyv1.Chubby_ChangesServer, woken Signal, over <-chan struct{}, next func() (*chubbyv1.ChangesResponse, error)) error {
	ctx, fail := context.WithCancelCause(s.Context())
	defer fail(nil)
	return Pump(ctx, fail, over, func() error {
		for {
			response, err := next()
			if err != nil {
				return err
			}
			subscription.Outline(response)
			if err := s.Send(response); err != nil {
				return err
			}
			if response.GetMore() {
				continue
			}
			select {
			case <-ctx.Done():
				return nil
			case <-time.After(FollowHeartbeat):
			case <-woken:
			}
		}
	})
}
