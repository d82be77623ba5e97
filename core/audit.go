package core

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/chubby/chubby/core/internal/rules"
	"github.com/chubby/chubby/internal/stream"
)

const (
	// deniedPerSecond keeps a flood of denials from filling the disk. The rest are counted.
	deniedPerSecond = 100
	// maxAuditBacklog is how many entries wait for a slow log. The rest are counted too.
	maxAuditBacklog = 1 << 16
)

// auditLog writes entries on a goroutine of its own, so that no lease waits for the log's disk.
type auditLog struct {
	logger *slog.Logger
	filled stream.Signal

	mu      sync.Mutex
	entries []rules.AuditEntry
	// denied counts this second's denials.
	denied, skipped int
}

func (a *auditLog) add(entry rules.AuditEntry) {
	a.mu.Lock()
	defer a.mu.Unlock()
	denial := entry.Action == rules.Denied
	if denial {
		a.denied++
	}
	if denial && a.denied > deniedPerSecond || len(a.entries) == maxAuditBacklog {
		a.skipped++
		return
	}
	a.entries = append(a.entries, entry)
	a.filled.Raise()
}

// run writes entries until ctx ends, and then those that are left.
func (a *auditLog) run(ctx context.Context) {
	second := time.NewTicker(time.Second)
	defer second.Stop()
	for {
		select {
		case <-a.filled:
			a.flush(false)
		case <-second.C:
			a.flush(true)
		case <-ctx.Done():
			a.flush(true)
			return
		}
	}
}

func (a *auditLog) flush(endOfSecond bool) {
	a.mu.Lock()
	entries, skipped := a.entries, 0
	if a.entries = nil; endOfSecond {
		skipped, a.skipped, a.denied = a.skipped, 0, 0
	}
	a.mu.Unlock()
	for _, e := range entries {
		a.logger.Info("audit", "action", e.Action, "principal", e.Principal, "via", e.Via, "subject", e.Subject, "detail", e.Detail)
	}
	if skipped > 0 {
		a.logger.Warn("audit", "action", "skipped", "entries", skipped)
	}
}
