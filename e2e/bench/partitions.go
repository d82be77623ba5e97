package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/e2e/bench/internal/report"
)

// unevenness is how far above 1/N the busiest master's share may be.
const unevenness = 1.2

// definePartitions shows how the calls of one client spread over the masters of a cell.
func definePartitions(flags *flag.FlagSet) work {
	count := flags.Int("partitions", 3, "the partitions, of one replica each")
	directories := flags.Int("directories", 1000, "the directories, of one file each")
	length := flags.Duration("time", 5*time.Second, "how long the calls go on")
	return func(ctx context.Context, l *lab) error {
		c, err := l.startPartitions(ctx, *count)
		if err != nil {
			return err
		}
		library, err := c.client(client.NoCache)
		if err != nil {
			return err
		}
		defer library.Close()
		file := func(i int) string { return pathOf(fmt.Sprint("services/", i, "/file")) }
		put := func(ctx context.Context, i int) error {
			_, err := library.Commit(ctx, client.Transaction{Parents: true, Do: []client.Operation{{Path: file(i), Contents: []byte(file(i))}}})
			return err
		}
		if err := each(ctx, *directories, 16, put); err != nil {
			return err
		}
		before, err := loadsOf(ctx, c, library)
		if err != nil {
			return err
		}
		if _, err := repeat(ctx, nil, 64, *length, func(ctx context.Context, caller int) error {
			i := rand.IntN(*directories)
			if caller%2 == 0 {
				return put(ctx, i)
			}
			got, err := library.ReadFile(ctx, file(i))
			if err == nil && got.Contents != file(i) {
				err = fmt.Errorf("%s has %q", file(i), got.Contents)
			}
			return err
		}); err != nil {
			return err
		}
		after, err := loadsOf(ctx, c, library)
		if err != nil {
			return err
		}
		for kind, unit := range loadUnits {
			l.record(report.Row{Work: fmt.Sprint(*count, " partitions, the busiest master"), Unit: unit, Ours: report.Once(busiest(before[kind], after[kind]))}.Within(unevenness * 100 / float64(*count)))
		}
		return nil
	}
}

var loadUnits = [...]string{"% of the reads", "% of the writes", "% of the CPU"}

// loadsOf returns what each master has done so far, for each of loadUnits.
func loadsOf(ctx context.Context, c *cell, library *client.Client) (loads [len(loadUnits)][]float64, err error) {
	status, err := library.Status(ctx)
	if err != nil {
		return loads, err
	}
	for i, p := range c.processes {
		writes, err := p.metric(ctx, `chubby_replica_calls_total{method="Commit",result="ok"}`)
		if err != nil {
			return loads, err
		}
		for kind, load := range [...]float64{float64(status.GetPartitions()[i].GetReads()), writes, cpu(p).Seconds()} {
			loads[kind] = append(loads[kind], load)
		}
	}
	return loads, nil
}

// busiest returns the largest share of the growth, in percent.
func busiest(before, after []float64) float64 {
	growth, total := make([]float64, len(after)), 0.0
	for i := range after {
		growth[i] = after[i] - before[i]
		total += growth[i]
	}
	return 100 * slices.Max(growth) / total
}

func (l *lab) startPartitions(ctx context.Context, count int) (*cell, error) {
	if count < 2 {
		return nil, errors.New("-partitions must be 2 or more")
	}
	c := &cell{}
	var listed []string
	for index := range count {
		c.addresses = append(c.addresses, host+":"+l.port())
		listed = append(listed, fmt.Sprint(index, "=", c.addresses[index]))
	}
	for index, address := range c.addresses {
		port := strings.TrimPrefix(address, host+":")
		p, err := l.startChubbyd(nil, "replica", "--name", "r0", "--data", l.path("replica"+port), "--members", "r0="+host+":"+l.port(), "--port", port,
			"--partition", fmt.Sprint(index), "--partitions", strings.Join(listed, ","))
		if err != nil {
			return nil, err
		}
		c.processes = append(c.processes, p)
	}
	_, err := c.leader(ctx)
	return c, err
}
