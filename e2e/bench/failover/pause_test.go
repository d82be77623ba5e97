package failover

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/chubby/chubby/e2e/internal/rig"
	"github.com/chubby/chubby/internal/testenv"
)

const (
	replicas = 3
	// writeEvery is how often a write starts, whether or not earlier ones have
	// returned. So no client's timeout or back-off counts as the servers' pause.
	writeEvery = 5 * time.Millisecond
	value      = "a value of a few bytes"
)

func TestMain(m *testing.M) { rig.Main(m) }

// system is a running cluster with default settings, and a client of it.
type system interface {
	// leader waits until every member is ready, starting any that is not running.
	leader() *rig.Process
	write(context.Context) error
}

// BenchmarkWritePause kills and stops the leader of each system once an iteration.
func BenchmarkWritePause(b *testing.B) {
	chubby, etcd := startChubby(b), startEtcd(b)
	cases := []struct {
		name   string
		system system
		signal syscall.Signal
		pauses []float64
	}{
		{name: "etcd-kill", system: etcd, signal: syscall.SIGKILL},
		{name: "chubby-kill", system: chubby, signal: syscall.SIGKILL},
		{name: "etcd-term", system: etcd, signal: syscall.SIGTERM},
		{name: "chubby-term", system: chubby, signal: syscall.SIGTERM},
	}
	for b.Loop() {
		for i, c := range cases {
			cases[i].pauses = append(cases[i].pauses, measure(b, c.system, c.signal).Seconds()*1000)
		}
	}
	b.ReportMetric(0, "ns/op")
	medians := map[string]float64{}
	for _, c := range cases {
		slices.Sort(c.pauses)
		n := len(c.pauses)
		medians[c.name] = (c.pauses[(n-1)/2] + c.pauses[n/2]) / 2
		b.Logf("%-11s least %4.0f ms, median %4.0f ms, most %4.0f ms", c.name, c.pauses[0], medians[c.name], c.pauses[n-1])
	}
	b.ReportMetric(medians["chubby-kill"]/medians["etcd-kill"], "kill/etcd-kill")
	b.ReportMetric(medians["chubby-term"]/medians["etcd-kill"], "term/etcd-kill")
}

// measure returns the longest time without an acknowledged write, from the signal until the leader is gone and replaced.
func measure(b *testing.B, s system, signal syscall.Signal) time.Duration {
	leader := s.leader()
	load := startLoad(s)
	defer load.stop()
	load.awaitWriteAfter(b, time.Now().Add(time.Second+rand.N(200*time.Millisecond)))
	signalled := time.Now()
	leader.Signal(signal)
	leader.Wait()
	load.awaitWriteAfter(b, time.Now())
	load.stop()
	defer s.leader() // Its restart must not disturb the next measurement.

	var longest time.Duration
	for i, at := range load.acknowledged[1:] {
		if at.After(signalled) {
			longest = max(longest, at.Sub(load.acknowledged[i]))
		}
	}
	return longest
}

type load struct {
	cancel  context.CancelFunc
	writers sync.WaitGroup

	mu           sync.Mutex
	acknowledged []time.Time
	// latestStart is that of the latest write to have succeeded.
	latestStart time.Time
}

func startLoad(s system) *load {
	ctx, cancel := context.WithCancel(context.Background())
	l := &load{cancel: cancel}
	l.writers.Go(func() {
		for ticks := time.Tick(writeEvery); ctx.Err() == nil; <-ticks {
			l.writers.Go(func() {
				if start := time.Now(); s.write(ctx) == nil {
					l.note(start)
				}
			})
		}
	})
	return l
}

func (l *load) note(start time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.acknowledged = append(l.acknowledged, time.Now())
	if start.After(l.latestStart) {
		l.latestStart = start
	}
}

func (l *load) awaitWriteAfter(b *testing.B, moment time.Time) {
	testenv.Eventually(b, func() error {
		l.mu.Lock()
		defer l.mu.Unlock()
		if !l.latestStart.After(moment) {
			return errors.New("no write has succeeded")
		}
		return nil
	})
}

func (l *load) stop() {
	l.cancel()
	l.writers.Wait()
}
