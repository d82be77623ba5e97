package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/chubby/chubby/e2e/bench/internal/report"
)

const (
	callers, contenders = 64, 8
	callKeys, callBytes = 1024, 256
)

// target is a bound on our ratio to one peer.
type target struct {
	bound report.Bound
	ratio float64
}

// callWork is one kind of call on three replicas.
type callWork struct {
	name, title, unit string
	run               func(ctx context.Context, s *store, length time.Duration) (sample, error)
	// targets are by peer.
	targets map[string]target
}

var callWorks = []callWork{
	{"read", "Uncached read, 64 callers", "a second", runReads, map[string]target{"etcd": {report.AtLeast, 1.5}, "ZooKeeper": {report.AtLeast, 1}}},
	{"write", "Durable write, 64 writers", "a second", runWrites, map[string]target{"etcd": {report.AtLeast, 1.5}, "ZooKeeper": {report.AtLeast, 1}}},
	{"lone", "Durable write, one writer", "ms", runLoneWriter, map[string]target{"etcd": {report.AtMost, 1.2}}},
	{"lock", "One lock passed among 8", "a second", runLock, map[string]target{"etcd": {report.AtLeast, 5}, "ZooKeeper": {report.AtLeast, 1}}},
}

// store is a cluster with keys in it.
type store struct {
	cluster
	conns []conn
	// values has what each key was last given.
	keys, values [callKeys]string
}

func defineCalls(flags *flag.FlagSet) work {
	rounds := flags.Int("rounds", 5, "how many times each system is measured, in turn")
	length := flags.Duration("time", time.Second, "the length of each run")
	warmUp := flags.Duration("warm-up", time.Second, "the length of a first run that does not count; the JVM gets eight")
	clients := flags.Int("clients", 1, "the clients that the callers share")
	rows := flags.String("rows", "read,write,lone,lock", "what to measure")
	peers := flags.String("peers", "etcd,zookeeper", "what to measure beside Chubby")
	return func(ctx context.Context, l *lab) error {
		var works []callWork
		for name := range strings.SplitSeq(*rows, ",") {
			i := slices.IndexFunc(callWorks, func(w callWork) bool { return w.name == name })
			if i < 0 {
				return fmt.Errorf("-rows has no %q", name)
			}
			works = append(works, callWorks[i])
		}
		var stores []*store
		for name := range strings.SplitSeq("chubby,"+*peers, ",") {
			s, closeAll, err := l.startStore(ctx, name, *clients)
			if err != nil {
				return err
			}
			defer closeAll()
			stores = append(stores, s)
		}
		for _, w := range works {
			if err := l.compareCalls(ctx, w, stores, *rounds, *length, *warmUp); err != nil {
				return fmt.Errorf("%s: %w", w.title, err)
			}
		}
		return nil
	}
}

func (l *lab) startStore(ctx context.Context, name string, clients int) (s *store, closeAll func(), err error) {
	s = &store{}
	switch name {
	case "chubby":
		s.cluster, err = l.startCell(ctx, nil, replicas)
	case "etcd":
		s.cluster, err = l.startEtcd(ctx, nil, replicas)
	case "zookeeper":
		s.cluster, err = l.startZooKeeper(ctx)
	default:
		err = fmt.Errorf("-peers has no %q", name)
	}
	if err == nil {
		s.conns, closeAll, err = connectMany(ctx, s, clients)
	}
	if err != nil {
		return nil, nil, err
	}
	return s, closeAll, each(ctx, callKeys, callers, func(ctx context.Context, i int) error {
		s.keys[i] = fmt.Sprint("key", i)
		return s.write(ctx, 0, i)
	})
}

func (l *lab) compareCalls(ctx context.Context, w callWork, stores []*store, rounds int, length, warmUp time.Duration) error {
	for _, s := range stores {
		warmUp := warmUp
		if _, java := s.cluster.(*zooKeeper); java {
			warmUp *= 8
		}
		if _, err := w.run(ctx, s, warmUp); err != nil {
			return fmt.Errorf("%v: %w", s, err)
		}
	}
	all, err := alternate(rounds, stores, func(s *store) (sample, error) {
		if l.profiles != "" {
			leader, err := s.leader(ctx)
			if err != nil {
				return sample{}, err
			}
			l.profile(ctx, leader, w.name, length)
			defer l.profileClients(w.name + "-" + s.String())()
		}
		return w.run(ctx, s, length)
	})
	if err != nil {
		return err
	}
	for _, peer := range all[1:] {
		t := w.targets[peer.Name]
		l.record(report.Row{Work: w.title, Unit: w.unit, Ours: all[0]}.Versus(peer, t.bound, t.ratio))
	}
	return nil
}

var padding = strings.Repeat("v", callBytes-16)

func (s *store) write(ctx context.Context, caller, key int) error {
	s.values[key] = fmt.Sprintf("%016x%s", rand.Uint64(), padding)
	return s.conns[caller%len(s.conns)].put(ctx, s.keys[key], s.values[key])
}

func (s *store) read(ctx context.Context, caller, key int) error {
	value, err := s.conns[caller%len(s.conns)].get(ctx, s.keys[key])
	if err == nil && value != s.values[key] {
		return fmt.Errorf("%s is %q, and not what was last written", s.keys[key], value)
	}
	return err
}

func runReads(ctx context.Context, s *store, length time.Duration) (sample, error) {
	t, err := repeat(ctx, s.members(), callers, length, func(ctx context.Context, caller int) error {
		return s.read(ctx, caller, rand.IntN(callKeys))
	})
	if err != nil {
		return sample{}, err
	}
	return t.rate(), nil
}

// timeWrites gives each writer keys of its own, and afterwards reads every key back.
func timeWrites(ctx context.Context, s *store, writers int, length time.Duration, figure func(timing) sample) (sample, error) {
	t, err := repeat(ctx, s.members(), writers, length, func(ctx context.Context, caller int) error {
		return s.write(ctx, caller, caller+writers*rand.IntN(callKeys/writers))
	})
	if err != nil {
		return sample{}, err
	}
	return figure(t), each(ctx, callKeys, callers, func(ctx context.Context, i int) error { return s.read(ctx, 0, i) })
}

func runWrites(ctx context.Context, s *store, length time.Duration) (sample, error) {
	return timeWrites(ctx, s, callers, length, timing.rate)
}

func runLoneWriter(ctx context.Context, s *store, length time.Duration) (sample, error) {
	return timeWrites(ctx, s, 1, length, timing.mean)
}

// runLock gives each contender a client of its own. The latency is that of waiting, holding and releasing.
func runLock(ctx context.Context, s *store, length time.Duration) (sample, error) {
	conns, closeAll, err := connectMany(ctx, s, contenders)
	if err != nil {
		return sample{}, err
	}
	defer closeAll()
	mutexes := make([]mutex, contenders)
	for i, c := range conns {
		if mutexes[i], err = c.mutex(ctx, "lock"); err != nil {
			return sample{}, err
		}
	}
	var holders atomic.Int32
	t, err := repeat(ctx, s.members(), contenders, length, func(ctx context.Context, caller int) error {
		if err := mutexes[caller].lock(ctx); err != nil {
			return err
		}
		holders.Add(1)
		runtime.Gosched() // A second holder would get its chance to show.
		if holders.Add(-1) != 0 {
			return errors.New("two contenders held the lock at once")
		}
		return mutexes[caller].unlock(ctx)
	})
	if err != nil {
		return sample{}, err
	}
	return t.rate(), nil
}
