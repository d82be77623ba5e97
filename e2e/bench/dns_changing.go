package main

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/sync/errgroup"

	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/e2e/bench/internal/report"
)

const changeEvery = 10 * time.Millisecond

// compareChanging measures the bridge with and without changes to the names that it is being asked for.
func (b *dnsBench) compareChanging(ctx context.Context, bridge nameServer) error {
	w := workloads[0]
	if err := w.writeQueries(b.path("queries"), b.names); err != nil {
		return err
	}
	library, err := b.cell.client(client.NoCache)
	if err != nil {
		return err
	}
	defer library.Close()
	c := &changer{library: library, port: bridge.port, names: b.names}
	idle := nameServer{bridge.process, "no changes", bridge.port}
	all, err := alternate(2*b.rounds-1, []nameServer{bridge, idle}, func(s nameServer) (sample, error) {
		if s == idle {
			return b.measure(ctx, w, s)
		}
		stop, stopped := make(chan struct{}), make(chan error)
		go func() { stopped <- c.run(ctx, stop) }()
		got, err := b.measure(ctx, w, s)
		close(stop)
		return got, errors.Join(err, <-stopped)
	})
	if err == nil {
		const title = "100 changes a second"
		b.record(b.row(title, dnsUnit, all[0]).Versus(all[1], report.AtLeast, 0.9), b.row(title, "stale answers", report.Once(float64(c.stale.Load()))).Within(0))
	}
	return err
}

// changer gives one name after another a new address, and asks for it as soon as the write is acknowledged.
type changer struct {
	library     *client.Client
	port        string
	names, made int
	stale       atomic.Int64
}

func (c *changer) run(ctx context.Context, stop <-chan struct{}) error {
	var changes errgroup.Group
	for due := time.Now(); ; due = due.Add(changeEvery) {
		select {
		case <-stop:
			return changes.Wait()
		case <-time.After(time.Until(due)):
		}
		// A stride that is prime spreads the changes over the services.
		i, to := c.made*7919%c.names, address(c.names+c.made)
		c.made++
		changes.Go(func() error { return c.change(ctx, i, to) })
	}
}

func (c *changer) change(ctx context.Context, i int, to string) error {
	if _, err := c.library.WriteFile(ctx, instancePath(i, serviceSize), []byte(to+":8080")); err != nil {
		return err
	}
	reply, err := dns.Exchange(new(dns.Msg).SetQuestion(instanceName(i), dns.TypeA), host+":"+c.port)
	if err != nil {
		return err
	}
	if len(reply.Answer) != 1 {
		return fmt.Errorf("a wrong answer:\n%v", reply)
	}
	if a, ok := reply.Answer[0].(*dns.A); !ok || a.A.String() != to {
		c.stale.Add(1)
	}
	return nil
}
