package main

import (
	"context"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/chubby/chubby/e2e/bench/internal/report"
	"github.com/chubby/chubby/internal/wait"
)

// sample is one system's turn in one round. tail and cost are as in [report.Series], or 0.
type sample struct{ value, tail, cost float64 }

// alternate measures the subjects in turn, and starts each round with another.
func alternate[S fmt.Stringer](rounds int, subjects []S, measure func(S) (sample, error)) ([]report.Series, error) {
	all := make([]report.Series, len(subjects))
	for round := range rounds {
		for turn := range subjects {
			i := (round + turn) % len(subjects)
			got, err := measure(subjects[i])
			if err != nil {
				return nil, fmt.Errorf("%v: %w", subjects[i], err)
			}
			s := &all[i]
			s.Name, s.Values = subjects[i].String(), append(s.Values, got.value)
			if got.tail > 0 {
				s.Tails = append(s.Tails, got.tail)
			}
			if got.cost > 0 {
				s.Costs = append(s.Costs, got.cost)
			}
		}
	}
	return all, nil
}

func milliseconds(d time.Duration) float64 { return d.Seconds() * 1000 }

// timing is what a closed loop of callers achieved.
type timing struct {
	// latencies are in milliseconds.
	latencies    report.Spread
	elapsed, cpu time.Duration
}

// repeat has each caller make one call after another for a time, and at least one.
func repeat(ctx context.Context, servers []*process, callers int, length time.Duration, call func(ctx context.Context, caller int) error) (timing, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	// Not a deadline, which gRPC would send with each call.
	defer time.AfterFunc(length+time.Minute, cancel).Stop()
	group, ctx := errgroup.WithContext(ctx)
	latencies := make([]report.Spread, callers)
	before, began := cpu(servers...), time.Now()
	for caller := range callers {
		group.Go(func() error {
			for at := time.Now(); ; {
				if err := call(ctx, caller); err != nil {
					return err
				}
				now := time.Now()
				if latencies[caller], at = append(latencies[caller], milliseconds(now.Sub(at))), now; now.Sub(began) >= length {
					return nil
				}
			}
		})
	}
	err := group.Wait()
	elapsed := time.Since(began)
	return timing{slices.Concat(latencies...), elapsed, cpu(servers...) - before}, err
}

func (t timing) with(value float64) sample {
	return sample{value, t.latencies.Percentile(99), float64(t.cpu.Microseconds()) / float64(len(t.latencies))}
}

// rate is calls a second.
func (t timing) rate() sample { return t.with(float64(len(t.latencies)) / t.elapsed.Seconds()) }

// mean is the milliseconds that a lone caller's call takes, rare slow ones included.
func (t timing) mean() sample { return t.with(milliseconds(t.elapsed) / float64(len(t.latencies))) }

// each calls do for the numbers below n, so many at a time, until one fails.
func each(ctx context.Context, n, atOnce int, do func(ctx context.Context, i int) error) error {
	group, inner := errgroup.WithContext(ctx)
	for first := range min(n, atOnce) {
		group.Go(func() (err error) {
			for i := first; i < n && err == nil; i += atOnce {
				if err = inner.Err(); err == nil {
					err = do(inner, i)
				}
			}
			return err
		})
	}
	return group.Wait()
}

func sleep(ctx context.Context, d time.Duration) error {
	wait.For(ctx, d)
	return ctx.Err()
}
