package timeout

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"
)

func TestTheTimeCountsFromTheFirstQuestion(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx := New(t.Context(), time.Second)
		time.Sleep(time.Hour)
		asked := time.Now()
		<-ctx.Done()
		if waited := time.Since(asked); waited != time.Second || !errors.Is(ctx.Err(), context.DeadlineExceeded) {
			t.Errorf("it ended after %v, with %v", waited, ctx.Err())
		}
	})
}

func TestCancelEndsItStartedOrNot(t *testing.T) {
	for _, started := range []bool{false, true} {
		ctx := New(t.Context(), time.Hour)
		if started {
			ctx.Done()
		}
		if ctx.Cancel(); ctx.Started() != started || !errors.Is(ctx.Err(), context.Canceled) {
			t.Errorf("started: %t; it gives %v", started, ctx.Err())
		}
	}
}
