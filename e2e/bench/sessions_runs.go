package main

import (
	"context"
	"flag"
	"fmt"
	"slices"
	"time"

	"github.com/chubby/chubby/e2e/bench/internal/report"
)

// defineSessions runs the same sessions directly, through a fail-over, and then on one proxy.
func defineSessions(flags *flag.FlagSet) work {
	c := defineCrowd(flags, 100_000, 100, 5*time.Minute)
	window := flags.Duration("window", 24*time.Second, "how long the master's requests are counted; best the time between a session's renewals")
	return func(ctx context.Context, l *lab) error {
		c.lab = l
		reading, writing, err := c.runDirect(ctx, *window)
		if err != nil {
			return err
		}
		l.killAll()
		g, err := c.gather(ctx, 1)
		if err != nil {
			return err
		}
		defer g.Stop()
		title := report.Count(c.sessions) + " sessions on one proxy"
		for _, mix := range []struct {
			name        string
			withChanges bool
			direct      usage
		}{{"no writes", false, reading}, {"whole mix", true, writing}} {
			u, err := c.measure(ctx, g, mix.withChanges, "proxied", *window)
			if err != nil {
				return err
			}
			direct := report.Series{Name: "direct", Values: report.Spread{mix.direct.requests}}
			l.record(report.Row{Work: title + ", " + mix.name, Unit: "master's requests a second", Ours: report.Once(u.requests)}.Versus(direct, report.AtMost, 0.001))
		}
		peaks, err := peakMemories(g.proxies)
		if err != nil {
			return err
		}
		l.record(report.Row{Work: title, Unit: "proxy's peak MiB", Ours: peaks}.Within(1024))
		return c.recordLosses(ctx, g, title)
	}
}

// runDirect returns the first master's usage without writes, and with them.
func (c *crowd) runDirect(ctx context.Context, window time.Duration) (reading, first usage, err error) {
	g, err := c.gather(ctx, 0)
	if err != nil {
		return reading, first, err
	}
	defer g.Stop()
	if reading, err = c.measure(ctx, g, false, "reading", window); err != nil {
		return reading, first, err
	}
	var second usage
	var pause time.Duration
	err = g.during(ctx, true, func(ctx context.Context) (err error) {
		if first, err = c.watchMaster(ctx, g, "direct", c.length/2); err != nil {
			return err
		}
		if pause, err = c.failOver(ctx, g.cell); err == nil {
			second, err = c.watchMaster(ctx, g, "failed-over", c.length/2)
		}
		return err
	})
	if err != nil {
		return reading, first, err
	}
	title := report.Count(c.sessions) + " direct sessions, one fail-over"
	c.record(report.Row{Work: title, Unit: "master's cores", Ours: report.Series{Values: slices.Concat(first.cores, second.cores)}}.Within(1),
		report.Row{Work: title, Unit: "master's peak MiB", Ours: report.Once(max(first.peak, second.peak))}.Within(2048),
		report.Row{Work: title, Unit: "s with no write", Ours: report.Once(pause.Seconds())})
	return reading, first, c.recordLosses(ctx, g, title)
}

// failOver kills the master, and returns how long it is until a write has succeeded.
func (l *lab) failOver(ctx context.Context, c *cell) (time.Duration, error) {
	master, err := c.master(ctx)
	if err != nil {
		return 0, err
	}
	writer, err := c.connect(ctx)
	if err != nil {
		return 0, err
	}
	defer writer.close()
	for _, p := range c.processes {
		if p != master {
			l.profile(ctx, p, "fail-over", 8*time.Second)
		}
	}
	defer l.profileClients("fail-over")()
	notef("killing the master")
	began := time.Now()
	master.kill()
	err = writer.put(ctx, "key", "written after the fail-over")
	return time.Since(began), err
}

func defineProxies(flags *flag.FlagSet) work {
	c := defineCrowd(flags, 1_000_000, 2000, 55*time.Second)
	proxies := flags.Int("proxies", 2, "how many proxies share the sessions")
	return func(ctx context.Context, l *lab) error {
		c.lab = l
		g, err := c.gather(ctx, *proxies)
		if err != nil {
			return err
		}
		defer g.Stop()
		used := cpu(g.proxies...)
		u, err := c.measure(ctx, g, true, "proxies", c.length)
		if err != nil {
			return err
		}
		cores := (cpu(g.proxies...) - used).Seconds() / c.length.Seconds()
		peaks, err := peakMemories(g.proxies)
		if err != nil {
			return err
		}
		title := fmt.Sprintf("%s sessions on %d proxies", report.Count(c.sessions), *proxies)
		l.record(report.Row{Work: title, Unit: "master's cores", Ours: report.Series{Values: u.cores}}.Within(0.1),
			report.Row{Work: title, Unit: "master's requests a second", Ours: report.Once(u.requests)},
			report.Row{Work: title, Unit: "all proxies' cores", Ours: report.Once(cores)},
			report.Row{Work: title, Unit: "a proxy's peak MiB", Ours: peaks})
		return c.recordLosses(ctx, g, title)
	}
}

func peakMemories(processes []*process) (peaks report.Series, err error) {
	for _, p := range processes {
		peak, err := p.peakMemory()
		if err != nil {
			return peaks, err
		}
		peaks.Values = append(peaks.Values, peak)
	}
	return peaks, nil
}
