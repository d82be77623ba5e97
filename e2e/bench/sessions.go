package main

import (
	"context"
	"errors"
	"flag"
	"time"

	"github.com/chubby/chubby/e2e/bench/internal/fleet"
	"github.com/chubby/chubby/e2e/bench/internal/report"
)

// crowd has the flags of a benchmark of many sessions.
type crowd struct {
	*lab
	sessions, perLink int
	data              float64
	// settle is how long leases get to reach their length before anything counts.
	settle, length time.Duration
}

func defineCrowd(flags *flag.FlagSet, sessions, perLink int, length time.Duration) *crowd {
	c := &crowd{}
	flags.IntVar(&c.sessions, "sessions", sessions, "how many sessions")
	flags.IntVar(&c.perLink, "per-link", perLink, "the sessions that share a pair of connections")
	flags.Float64Var(&c.data, "data", 1, "the data, as a multiple of the paper's")
	flags.DurationVar(&c.settle, "settle", 10*time.Second, "how long the sessions run before anything counts")
	flags.DurationVar(&c.length, "time", length, "how long they run then")
	return c
}

// gathering is a fleet with its servers.
type gathering struct {
	*fleet.Fleet
	filled
	proxies []*process
}

func (c *crowd) gather(ctx context.Context, proxies int) (g gathering, err error) {
	if g.filled, err = c.startFilled(ctx, replicas, c.data); err != nil {
		return g, err
	}
	g.library.Close()
	config := fleet.Config{Sessions: c.sessions, PerLink: c.perLink, Data: g.data}
	for range proxies {
		p, port, err := c.startFront(ctx, nil, g.cell, "proxy")
		if err != nil {
			return g, err
		}
		g.proxies, config.Servers = append(g.proxies, p), append(config.Servers, []string{host + ":" + port})
	}
	if proxies == 0 {
		config.Servers = [][]string{g.addresses}
	}
	notef("starting %d sessions", c.sessions)
	if g.Fleet, err = fleet.Start(ctx, config); err != nil {
		return g, err
	}
	notef("they have started")
	if err = g.during(ctx, false, func(ctx context.Context) error { return sleep(ctx, c.settle) }); err != nil {
		g.Stop()
	}
	return g, err
}

// during has the fleet make its calls while watch runs.
func (g gathering) during(ctx context.Context, withChanges bool, watch func(context.Context) error) error {
	ctx, cancel := context.WithCancel(ctx)
	ran := make(chan error)
	go func() {
		err := g.Run(ctx, withChanges)
		cancel()
		ran <- err
	}()
	err := watch(ctx)
	cancel()
	return errors.Join(<-ran, err)
}

// usage is what a master did in a while. cores has a figure for each five seconds.
type usage struct {
	cores    report.Spread
	requests float64
	peak     float64
}

func (c *crowd) watchMaster(ctx context.Context, g gathering, label string, length time.Duration) (u usage, err error) {
	const step = 5 * time.Second
	requests := []string{"chubby_replica_calls_total", "chubby_cell_renewals_total"}
	master, err := g.master(ctx)
	if err != nil {
		return u, err
	}
	c.profile(ctx, master, label, min(length, 2*step))
	before, err := master.metric(ctx, requests...)
	began := time.Now()
	for steps := max(1, length/step); len(u.cores) < int(steps) && err == nil; {
		used, from := cpu(master), time.Now()
		err = sleep(ctx, length/steps)
		u.cores = append(u.cores, (cpu(master)-used).Seconds()/time.Since(from).Seconds())
	}
	after, afterErr := master.metric(ctx, requests...)
	u.requests = (after - before) / time.Since(began).Seconds()
	peak, peakErr := master.peakMemory()
	u.peak = peak
	return u, errors.Join(err, afterErr, peakErr)
}

func (c *crowd) measure(ctx context.Context, g gathering, withChanges bool, label string, length time.Duration) (u usage, err error) {
	err = g.during(ctx, withChanges, func(ctx context.Context) (err error) {
		u, err = c.watchMaster(ctx, g, label, length)
		return err
	})
	return u, err
}

// recordLosses also checks the fleet's own count against that of its servers.
func (c *crowd) recordLosses(ctx context.Context, g gathering, title string) error {
	lost, err := g.Lost(ctx)
	if err != nil {
		return err
	}
	servers, gauge := g.proxies, "chubby_proxy_sessions"
	if servers == nil {
		master, err := g.master(ctx)
		if err != nil {
			return err
		}
		servers, gauge = []*process{master}, "chubby_cell_sessions"
	}
	unknown := float64(c.sessions)
	for _, p := range servers {
		known, err := p.metric(ctx, gauge)
		if unknown -= known; err != nil {
			return err
		}
	}
	c.record(report.Row{Work: title, Unit: "lost", Ours: report.Once(max(float64(lost), unknown))}.Within(0),
		report.Row{Work: title, Unit: "jeopardies", Ours: report.Once(float64(g.Jeopardies()))})
	return nil
}
