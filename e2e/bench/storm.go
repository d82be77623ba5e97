package main

import (
	"context"
	"flag"
	"fmt"
	"time"

	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/client/naming"
	"github.com/chubby/chubby/e2e/bench/internal/report"
)

// defineStorm is §4.3: a job's processes all start, and each looks up every other.
func defineStorm(flags *flag.FlagSet) work {
	clients := flags.Int("clients", 3000, "the clients, each with a connection and a cache of its own")
	names := flags.Int("names", 3000, "the instances of the job")
	return func(ctx context.Context, l *lab) error {
		c, err := l.startCell(ctx, nil, 1)
		if err == nil {
			err = loadNames(ctx, c, *names, *names)
		}
		if err != nil {
			return err
		}
		server, port, err := l.startFront(ctx, nil, c, "names")
		if err != nil {
			return err
		}
		job := make([]string, *names)
		for i := range job {
			job[i] = fmt.Sprintf("%d.service0.prod", i)
		}
		before, err := masterReads(ctx, c)
		if err != nil {
			return err
		}
		l.profile(ctx, server, "storm", 5*time.Second)
		began := time.Now()
		if err := each(ctx, *clients, *clients, func(ctx context.Context, i int) error { return lookUpAll(ctx, host+":"+port, job, i) }); err != nil {
			return err
		}
		elapsed := time.Since(began)
		after, err := masterReads(ctx, c)
		if err != nil {
			return err
		}
		title := fmt.Sprintf("%s clients each look up %s names", report.Count(*clients), report.Count(*names))
		l.record(report.Row{Work: title, Unit: "reads at the master", Ours: report.Once(float64(after - before))}.Within(0),
			report.Row{Work: title, Unit: "s", Ours: report.Once(elapsed.Seconds())})
		return nil
	}
}

func masterReads(ctx context.Context, c *cell) (uint64, error) {
	asker, err := c.client(client.NoCache)
	if err != nil {
		return 0, err
	}
	defer asker.Close()
	status, err := asker.Status(ctx)
	return status.GetReads(), err
}

// lookUpAll has a new client ask for the names one at a time, starting with the given one.
func lookUpAll(ctx context.Context, server string, job []string, first int) error {
	c, err := naming.NewClient(naming.Config{Addresses: []string{server}, Patience: patience})
	if err != nil {
		return err
	}
	defer c.Close()
	for step := range job {
		i := (first + step) % len(job)
		result, err := c.Lookup(ctx, job[i])
		if err != nil {
			return err
		}
		if len(result.Records) != 1 || result.Records[0].Host != address(i) {
			return fmt.Errorf("%s is %+v, and not %s", job[i], result, address(i))
		}
	}
	return nil
}
