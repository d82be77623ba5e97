package core

import (
	"context"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/chubby/chubby/core/internal/rules"
	"github.com/chubby/chubby/internal/stream"
)

func TestAFloodOfDenialsIsCountedAndHidesNoAction(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var text strings.Builder
		log := &auditLog{logger: slog.New(slog.NewTextHandler(&text, nil)), filled: stream.NewSignal()}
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
