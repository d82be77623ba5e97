package core

import (
	"context"
	"time"
)

const (
	// stalledRounds of watchEvery without a look at the store mean that its disk has stalled.
	stalledRounds = 60
	reportEvery   = 100 * time.Millisecond
	reportTimeout = 2 * time.Second
)

func (r *Replica) watchDisk(before string) string {
	now := r.store.CheckDisk()
	switch {
	case now != "" && before == "":
		r.config.Logger.Error("writes are refused while this replica is master", "reason", now)
	case now == "" && before != "":
		r.config.Logger.Info("the disk has room again")
	}
	return now
}

// reportDisk keeps the master informed of whether this replica's disk is full.
func (r *Replica) reportDisk(ctx context.Context) {
	every(ctx, reportEvery, func() {
		attempt, cancel := context.WithTimeout(ctx, reportTimeout)
		defer cancel()
		_ = r.store.ReportDisk(attempt) // It fails without a leader, and is tried again.
	})
}

// watchForStall hands over when the database hangs. Raft would not notice: it
// has nothing to write, and goes on sending heartbeats. The time is counted in
// this goroutine's own ticks, so a paused or starved process is not mistaken for one.
// A replica that has diverged hands over too, since raft may elect it.
func (r *Replica) watchForStall(ctx context.Context) {
	last, same := r.rounds.Load(), 0
	every(ctx, watchEvery, func() {
		if same++; r.rounds.Load() != last {
			last, same = r.rounds.Load(), 0
		}
		stalled := same >= stalledRounds
		if r.stalled.Swap(stalled) != stalled && stalled {
			r.config.Logger.Error("the replica's database does not answer; its disk may have stalled")
		}
		if stalled || r.diverged(r.store.ID()) {
			r.handOver(ctx)
		}
	})
}

func every(ctx context.Context, interval time.Duration, work func()) {
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			work()
		}
	}
}
