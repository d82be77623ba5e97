// Package wait is a sleep that a context can cut short.
package wait

import (
	"context"
	"time"
)

// For returns after d, or when ctx ends. It reports whether ctx is still going.
func For(ctx context.Context, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}
