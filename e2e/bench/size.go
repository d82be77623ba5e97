package main

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/e2e/bench/internal/fleet"
	"github.com/chubby/chubby/e2e/bench/internal/report"
)

const sizeFactor = 10

// filled is a cell with data in the shape of the paper's.
type filled struct {
	*cell
	data    fleet.Data
	library *client.Client
}

func (f filled) String() string { return report.Count(f.data.Files) + " files" }

// startFilled returns a cell with so many times the paper's data. The caller closes its library.
func (l *lab) startFilled(ctx context.Context, size int, times float64) (f filled, err error) {
	f.data = fleet.Paper(times)
	notef("loading %v", f)
	if f.cell, err = l.startCell(ctx, nil, size); err != nil {
		return f, err
	}
	if f.library, err = f.client(client.NoCache); err != nil {
		return f, err
	}
	if err = f.data.Load(ctx, f.library); err != nil {
		f.library.Close()
	}
	return f, err
}

func defineSize(flags *flag.FlagSet) work {
	rounds := flags.Int("rounds", 3, "how many times each cell is measured, in turn")
	length := flags.Duration("time", time.Second, "the length of each run")
	times := flags.Float64("data", 1, "the smaller cell's data, as a multiple of the paper's")
	return func(ctx context.Context, l *lab) error {
		var cells []filled
		for _, times := range []float64{sizeFactor * *times, *times} {
			f, err := l.startFilled(ctx, 1, times)
			if err != nil {
				return err
			}
			defer f.library.Close()
			cells = append(cells, f)
		}
		timeCalls := func(call func(filled, context.Context, int) error) func(filled) (sample, error) {
			return func(f filled) (sample, error) {
				l.profile(ctx, f.processes[0], fmt.Sprint("size-", f.data.Files), *length)
				t, err := repeat(ctx, f.processes, 1, *length, func(ctx context.Context, _ int) error { return call(f, ctx, rand.IntN(f.data.Files)) })
				if err != nil {
					return sample{}, err
				}
				return t.mean(), nil
			}
		}
		for _, m := range []struct {
			what, unit string
			most       float64
			measure    func(filled) (sample, error)
		}{
			{"a read", "ms", 1.2, timeCalls(filled.read)},
			{"a write", "ms", 1.2, timeCalls(filled.write)},
			{"start-up", "s", sizeFactor, func(f filled) (sample, error) { return f.timeRestart(ctx) }},
			{"peak memory", "MiB", sizeFactor, func(f filled) (sample, error) {
				peak, err := f.processes[0].peakMemory()
				return sample{value: peak}, err
			}},
		} {
			all, err := alternate(*rounds, cells, m.measure)
			if err != nil {
				return err
			}
			l.record(report.Row{Work: fmt.Sprintf("%v, %s", cells[0], m.what), Unit: m.unit, Ours: all[0]}.Versus(all[1], report.AtMost, m.most))
		}
		return nil
	}
}

func (f filled) read(ctx context.Context, i int) error {
	file, err := f.library.ReadFile(ctx, f.data.Path(i))
	if err == nil && file.Contents != string(fleet.Contents(i)) {
		return fmt.Errorf("%s has the wrong contents", f.data.Path(i))
	}
	return err
}

func (f filled) write(ctx context.Context, i int) error {
	_, err := f.library.WriteFile(ctx, f.data.Path(i), fleet.Contents(i))
	return err
}

// timeRestart returns the seconds from the start of a killed replica until it says that it is ready.
func (f filled) timeRestart(ctx context.Context) (sample, error) {
	f.processes[0].kill()
	began := time.Now()
	_, err := f.leader(ctx)
	elapsed := time.Since(began)
	if err == nil {
		err = f.read(ctx, f.data.Files-1)
	}
	return sample{value: elapsed.Seconds()}, err
}
