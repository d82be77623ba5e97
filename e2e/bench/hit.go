package main

import (
	"context"
	"flag"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/chubby/chubby/e2e/bench/internal/report"
)

const hitFiles, hitPasses = 1000, 2000

// reader reads every file once, and returns how many bytes they have.
type reader struct {
	name string
	pass func() int
}

func (r reader) String() string { return r.name }

func defineHit(flags *flag.FlagSet) work {
	rounds := flags.Int("rounds", 9, "how many times each is measured, in turn")
	return func(ctx context.Context, l *lab) error {
		c, err := l.startCell(ctx, nil, 1)
		if err != nil {
			return err
		}
		library, err := c.client(0)
		if err != nil {
			return err
		}
		defer library.Close()
		var mu sync.Mutex
		paths, files := make([]string, hitFiles), map[string]string{}
		for i := range paths {
			paths[i] = pathOf(fmt.Sprint("key", i))
			files[pathOf(fmt.Sprint("key", i))] = padding // The key is a copy, as it is in a cache.
		}
		err = each(ctx, hitFiles, callers, func(ctx context.Context, i int) error {
			_, err := library.WriteFile(ctx, paths[i], []byte(padding))
			return err
		})
		if err != nil {
			return err
		}
		cached := reader{"Chubby", func() (bytes int) {
			for _, path := range paths {
				file, _ := library.ReadFile(ctx, path) // The count of bytes shows a failure.
				bytes += len(file.Contents)
			}
			return bytes
		}}
		guarded := reader{"a map with a mutex", func() (bytes int) {
			for _, path := range paths {
				mu.Lock()
				bytes += len(files[path])
				mu.Unlock()
			}
			return bytes
		}}
		// A hit must read the clock, to know that its lease still lasts.
		began := time.Now()
		clocked := reader{"a map, a mutex and the clock", func() (bytes int) {
			for _, path := range paths {
				mu.Lock()
				if file := files[path]; time.Since(began) < patience {
					bytes += len(file)
				}
				mu.Unlock()
			}
			return bytes
		}}
		allocations := testing.AllocsPerRun(hitPasses/10, func() { cached.pass() }) / hitFiles // Its first run fills the cache.
		all, err := alternate(*rounds, []reader{cached, guarded, clocked}, timeReader)
		if err != nil {
			return err
		}
		row := report.Row{Work: "Go library, cache hit", Unit: "ns", Ours: all[0]}
		l.record(row.Versus(all[1], report.AtMost, 3), row.Versus(all[2], "", 0),
			report.Row{Work: row.Work, Unit: "allocations", Ours: report.Once(allocations)}.Within(0))
		return nil
	}
}

func timeReader(r reader) (sample, error) {
	began := time.Now()
	for range hitPasses {
		if bytes := r.pass(); bytes != hitFiles*len(padding) {
			return sample{}, fmt.Errorf("it read %d bytes, and not %d", bytes, hitFiles*len(padding))
		}
	}
	return sample{value: float64(time.Since(began)) / (hitFiles * hitPasses)}, nil
}
