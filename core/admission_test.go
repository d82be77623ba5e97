package core

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc/tap"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/core/internal/rules"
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
			var a admission
			var conn connection
			a.queued.Store(c.queued)
			conn.arriving.Store(c.own)
			ctx, err := a.admit(context.WithValue(t.Context(), connectionKey{}, &conn), &tap.Info{FullMethodName: method})
			if (err == nil) != want || err != nil && !errors.Is(err, api.ErrOverloaded) {
				t.Errorf("%s with %d arriving and %d queued: %v", method, c.own, c.queued, err)
			}
			arrived(ctx)
			if arrived(ctx); conn.arriving.Load() != c.own {
				t.Errorf("%s leaves %d arriving, want %d", method, conn.arriving.Load(), c.own)
			}
		}
	}
}

func TestAFloodOfDenialsIsCountedAndHidesNoAction(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var text strings.Builder
		log := &auditLog{logger: slog.New(slog.NewTextHandler(&text, nil)), filled: newSignal()}
		ctx, stop := context.WithCancel(t.Context())
		go log.run(ctx)
		for range deniedPerSecond + 7 {
			log.add(rules.AuditEntry{Action: rules.Denied})
		}
		log.add(rules.AuditEntry{Action: "user_added"})
		time.Sleep(1500 * time.Millisecond)
		log.add(rules.AuditEntry{Action: rules.Denied})
		stop()
		synctest.Wait()
		for line, want := range map[string]int{"action=denied": deniedPerSecond + 1, "action=user_added": 1, "action=skipped entries=7": 1} {
			if got := strings.Count(text.String(), line); got != want {
				t.Errorf("%d lines have %s, want %d", got, line, want)
			}
		}
	})
}
