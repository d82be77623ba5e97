package main

import (
	"context"
	"errors"
	"flag"
	"math/rand/v2"
	"sync"
	"syscall"
	"time"

	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/e2e/bench/internal/report"
)

const (
	// writeEvery is how often a write starts, whether or not earlier ones have
	// returned. So no client's timeout or back-off counts as the servers' pause.
	writeEvery = 5 * time.Millisecond
	// bystanders are live clients with a cache and a lock. A new master takes no write until each has checked in.
	bystanders = 10
)

func definePause(flags *flag.FlagSet) work {
	rounds := flags.Int("rounds", 5, "how many times each system's leader is killed, and stopped")
	return func(ctx context.Context, l *lab) error {
		ours, err := l.startCell(ctx, nil, replicas)
		if err != nil {
			return err
		}
		for range bystanders {
			bystander, err := ours.client(0)
			if err != nil {
				return err
			}
			defer bystander.Close()
			if err := standBy(ctx, bystander); err != nil {
				return err
			}
		}
		peer, err := l.startEtcd(ctx, nil, replicas)
		if err != nil {
			return err
		}
		measure := func(signal syscall.Signal) ([]report.Series, error) {
			return alternate(*rounds, []cluster{ours, peer}, func(c cluster) (sample, error) { return timePause(ctx, c, signal) })
		}
		killed, err := measure(syscall.SIGKILL)
		if err != nil {
			return err
		}
		l.record(report.Row{Work: "Write pause, master killed", Unit: "ms", Ours: killed[0]}.Versus(killed[1], report.AtMost, 1))
		stopped, err := measure(syscall.SIGTERM)
		if err != nil {
			return err
		}
		row := report.Row{Work: "Write pause, master stopped", Unit: "ms", Ours: stopped[0]}
		killed[1].Name = "etcd, killed"
		l.record(row.Versus(stopped[1], "", 0), row.Versus(killed[1], report.AtMost, 0.25))
		return nil
	}
}

func standBy(ctx context.Context, c *client.Client) error {
	handle, err := c.Open(ctx, pathOf("lock"), client.OpenOptions{Write: true, Create: client.MayCreate})
	if err == nil {
		_, err = handle.Acquire(ctx, client.LockOptions{Shared: true})
	}
	if err == nil {
		_, err = c.ReadFile(ctx, pathOf("lock"))
	}
	return err
}

// timePause returns the longest time without an acknowledged write, from the signal until the leader is gone and replaced.
func timePause(ctx context.Context, c cluster, signal syscall.Signal) (sample, error) {
	leader, err := c.leader(ctx)
	if err != nil {
		return sample{}, err
	}
	// The client is new, so that gRPC's back-off from a member's last death does not count.
	var writer conn
	if e, ok := c.(*etcd); ok {
		writer, err = dialEtcd(e.endpoints...)
	} else {
		writer, err = c.connect(ctx)
	}
	if err != nil {
		return sample{}, err
	}
	defer writer.close()
	load := startWrites(ctx, writer)
	defer load.stop()
	if err := load.awaitWriteAfter(ctx, time.Now().Add(time.Second+rand.N(200*time.Millisecond))); err != nil {
		return sample{}, err
	}
	signalled := time.Now()
	leader.stop(signal)
	if err := load.awaitWriteAfter(ctx, time.Now()); err != nil {
		return sample{}, err
	}
	load.stop()
	var longest time.Duration
	for i, at := range load.acknowledged[1:] {
		if at.After(signalled) {
			longest = max(longest, at.Sub(load.acknowledged[i]))
		}
	}
	_, err = c.leader(ctx) // Its restart must not disturb the next measurement.
	return sample{value: milliseconds(longest)}, err
}

type writeLoad struct {
	cancel  context.CancelFunc
	writers sync.WaitGroup

	mu           sync.Mutex
	acknowledged []time.Time
	// latestStart is that of the latest write to have succeeded.
	latestStart time.Time
}

func startWrites(ctx context.Context, c conn) *writeLoad {
	ctx, cancel := context.WithCancel(ctx)
	l := &writeLoad{cancel: cancel}
	l.writers.Go(func() {
		for ticks := time.Tick(writeEvery); ctx.Err() == nil; <-ticks {
			l.writers.Go(func() {
				if start := time.Now(); c.put(ctx, "key", "a value of a few bytes") == nil {
					l.note(start)
				}
			})
		}
	})
	return l
}

func (l *writeLoad) note(start time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.acknowledged = append(l.acknowledged, time.Now())
	if start.After(l.latestStart) {
		l.latestStart = start
	}
}

func (l *writeLoad) awaitWriteAfter(ctx context.Context, moment time.Time) error {
	for time.Since(moment) < time.Minute && sleep(ctx, writeEvery) == nil {
		l.mu.Lock()
		latest := l.latestStart
		l.mu.Unlock()
		if latest.After(moment) {
			return nil
		}
	}
	return errors.Join(errors.New("no write has succeeded"), ctx.Err())
}

func (l *writeLoad) stop() {
	l.cancel()
	l.writers.Wait()
}
