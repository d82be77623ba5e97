package admission

import (
	"context"
	"errors"
	"testing"

	"google.golang.org/grpc/tap"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
)

func TestNewWorkIsShedFirstAndKeepAlivesNever(t *testing.T) {
	const work, release, keepAlive = chubbyv1.Chubby_Commit_FullMethodName, chubbyv1.Chubby_Release_FullMethodName, chubbyv1.Chubby_KeepAlive_FullMethodName
	for _, c := range []struct {
		own, queued   int64
		work, release bool
	}{
		{own: maxArrivingPerConnection - 1, queued: maxQueued - 1, work: true, release: true},
		{own: maxArrivingPerConnection, release: true},
		{own: 2 * maxArrivingPerConnection},
		{own: lightLoad - 1, queued: maxQueued, work: true, release: true},
		{own: lightLoad, queued: maxQueued, release: true},
		{queued: 4 * maxQueued, release: true},
		{queued: 8 * maxQueued},
	} {
		for method, want := range map[string]bool{work: c.work, release: c.release, keepAlive: true} {
			var a Gate
			var conn connection
			a.Queued.Store(c.queued)
			conn.arriving.Store(c.own)
			ctx, err := a.admit(context.WithValue(t.Context(), connectionKey{}, &conn), &tap.Info{FullMethodName: method})
			if (err == nil) != want || err != nil && !errors.Is(err, api.ErrOverloaded) {
				t.Errorf("%s with %d arriving and %d queued: %v", method, c.own, c.queued, err)
			}
			Arrived(ctx)
			if Arrived(ctx); conn.arriving.Load() != c.own {
				t.Errorf("%s leaves %d arriving, want %d", method, conn.arriving.Load(), c.own)
			}
		}
	}
}
