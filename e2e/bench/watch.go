package main

import (
	"context"
	"flag"
	"fmt"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/chubby/chubby/e2e/bench/internal/report"
)

const watchersPerClient, changesPerRound = 100, 7

func defineWatch(flags *flag.FlagSet) work {
	rounds := flags.Int("rounds", 3, "how many times each system's watchers are set up, in turn")
	watchers := flags.Int("watchers", 10_000, "how many watch the file, 100 to a client")
	return func(ctx context.Context, l *lab) error {
		ours, err := l.startCell(ctx, nil, replicas)
		if err != nil {
			return err
		}
		peer, err := l.startEtcd(ctx, nil, replicas)
		if err != nil {
			return err
		}
		labels := map[cluster]string{peer: "etcd", eventCell{ours}: "events", ours: "follow"}
		all, err := alternate(*rounds, []cluster{peer, eventCell{ours}, ours}, func(c cluster) (sample, error) {
			return l.timeWatchers(ctx, c, labels[c], *watchers)
		})
		if err != nil {
			return err
		}
		for i, how := range []string{"by events", "by Follow"} {
			title := fmt.Sprintf("The last of %s watchers, %s", report.Count(*watchers), how)
			l.record(report.Row{Work: title, Unit: "ms", Ours: all[1+i]}.Versus(all[0], report.AtMost, 1))
		}
		return nil
	}
}

// timeWatchers returns the median time from the start of a write until every watcher has its value.
func (l *lab) timeWatchers(ctx context.Context, c cluster, label string, watchers int) (sample, error) {
	leader, err := c.leader(ctx)
	if err != nil {
		return sample{}, err
	}
	conns, closeAll, err := connectMany(ctx, c, 1+(watchers+watchersPerClient-1)/watchersPerClient)
	if err != nil {
		return sample{}, err
	}
	defer closeAll()
	writer := conns[0]
	if err := writer.put(ctx, "watched", "none"); err != nil {
		return sample{}, err
	}
	watching, stop := context.WithCancel(ctx)
	defer stop()
	var told [changesPerRound]atomic.Int64
	allTold := make(chan time.Time, changesPerRound)
	err = each(ctx, watchers, callers, func(_ context.Context, i int) error {
		return conns[1+i/watchersPerClient].(watcher).watch(watching, "watched", func(value string) {
			if change, err := strconv.Atoi(value); err == nil && told[change].Add(1) == int64(watchers) {
				allTold <- time.Now()
			}
		})
	})
	if err != nil {
		return sample{}, err
	}
	l.profile(ctx, leader, "watch-"+label, 2*time.Second)
	defer l.profileClients("watch-" + label)()
	var times report.Spread
	for change := range changesPerRound {
		err := sleep(ctx, 200*time.Millisecond)
		began := time.Now()
		if err == nil {
			err = writer.put(ctx, "watched", strconv.Itoa(change))
		}
		if err != nil {
			return sample{}, err
		}
		select {
		case at := <-allTold:
			times = append(times, milliseconds(at.Sub(began)))
		case <-time.After(time.Minute):
			return sample{}, fmt.Errorf("only %d watchers were told of a change", told[change].Load())
		}
	}
	return sample{value: times.Median(), tail: times.Percentile(99)}, nil
}
