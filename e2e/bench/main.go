// Command bench measures Chubby beside its peers on this machine, which must
// run Linux. docs/performance.md has the method and the results.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"maps"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/chubby/chubby/e2e/bench/internal/report"
)

// work runs one benchmark, and records its rows in the lab.
type work func(context.Context, *lab) error

// benchmarks has each benchmark's function, which defines its flags.
var benchmarks = map[string]func(*flag.FlagSet) work{
	"dns": defineDNS, "kv": defineKV, "rest": defineREST, "hit": defineHit, "calls": defineCalls, "pause": definePause,
	"sessions": defineSessions, "proxies": defineProxies, "watch": defineWatch, "storm": defineStorm, "size": defineSize, "partitions": definePartitions,
}

// plan is the whole table: each step as it is measured, and at a size that only shows that it works.
var plan = []struct{ full, smoke string }{
	{"dns", "dns -names 200 -rounds 1 -time 300ms"},
	{"dns -names 1000000", ""},
	{"kv", "kv -rounds 1 -gets 2000"},
	{"rest", "rest -rounds 1 -seconds 1"},
	{"hit", "hit -rounds 1"},
	{"calls", "calls -rounds 1 -time 200ms -warm-up 200ms"},
	{"pause", "pause -rounds 1"},
	{"sessions", "sessions -sessions 1000 -data 0.01 -settle 1s -window 5s -time 10s"},
	{"proxies", "proxies -sessions 2000 -data 0.01 -settle 1s -time 5s"},
	{"watch", "watch -watchers 200 -rounds 1"},
	{"storm", "storm -clients 20 -names 200"},
	{"size", "size -data 0.01 -rounds 1 -time 200ms"},
	{"partitions", "partitions -directories 100 -time 300ms"},
}

func main() {
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run() error {
	out := flag.String("out", "", "a `folder` for performance.{json,md,svg}; rows that are there stay, unless they are measured again")
	page := flag.String("page", "", "measure nothing, but put the table in -out into this Markdown `file`, and the chart beside it")
	bin := flag.String("bin", "", "a `folder` of the binaries to measure, which are built only if it does not exist")
	smoke := flag.Bool("smoke", false, "run everything at a tiny size")
	profiles := flag.String("profile", "", "a `folder` for CPU profiles of Chubby's servers, and of the clients; taking them costs a little speed")
	flag.Usage = func() {
		fmt.Fprintf(os.Stderr, "usage: go run ./e2e/bench [FLAGS] [%s [-help]]\nWith no name, it runs them all.\n", strings.Join(slices.Sorted(maps.Keys(benchmarks)), "|"))
		flag.PrintDefaults()
	}
	flag.Parse()
	if *page != "" {
		return publish(*out, *page)
	}
	steps := chooseSteps(flag.Args(), *smoke)
	works := make([]work, len(steps))
	for i, step := range steps {
		var err error
		if works[i], err = parseStep(step); err != nil {
			return err
		}
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	defer stop()
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE) // Or a closed output would leave the servers running.
	if err := save(*out, nil); err != nil {
		return err
	}
	tools, err := filepath.Abs(*bin)
	if *bin == "" {
		if tools, err = os.MkdirTemp("", "chubby-bench-"); err != nil {
			return err
		}
		defer os.RemoveAll(tools)
		err = buildTools(ctx, tools)
	} else if _, missing := os.Stat(tools); err == nil && missing != nil {
		err = buildTools(ctx, tools)
	}
	if err != nil {
		return err
	}

	fmt.Print(report.TableHead)
	var failures error
	for i := 0; i < len(steps) && ctx.Err() == nil; i++ {
		l, err := newLab(steps[i][0], tools, *profiles)
		if err != nil {
			return err
		}
		notef("%s", strings.Join(steps[i], " "))
		began := time.Now()
		if err := works[i](ctx, l); err != nil {
			l.showLogs()
			notef("%s has failed: %v", l.benchmark, err)
			failures = errors.Join(failures, fmt.Errorf("%s has failed", l.benchmark))
		}
		l.close()
		notef("%s took %v", l.benchmark, time.Since(began).Round(time.Second))
		failures = errors.Join(failures, save(*out, l.rows))
	}
	return errors.Join(failures, ctx.Err())
}

// chooseSteps returns the benchmark that args name, or else the whole plan.
func chooseSteps(args []string, smoke bool) (steps [][]string) {
	for _, p := range plan {
		step := strings.Fields(p.full)
		if smoke {
			step = strings.Fields(p.smoke)
		}
		switch {
		case len(step) == 0:
		case len(args) == 0:
			steps = append(steps, step)
		case step[0] == args[0]:
			return [][]string{append(step, args[1:]...)}
		}
	}
	if len(args) > 0 {
		return [][]string{args} // For parseStep to refuse.
	}
	return steps
}

func parseStep(step []string) (work, error) {
	define := benchmarks[step[0]]
	if define == nil {
		return nil, fmt.Errorf("there is no benchmark %q; -help lists them", step[0])
	}
	flags := flag.NewFlagSet(step[0], flag.ExitOnError)
	w := define(flags)
	err := flags.Parse(step[1:])
	if flags.NArg() > 0 {
		err = fmt.Errorf("unexpected arguments %q", flags.Args())
	}
	flags.Visit(func(f *flag.Flag) {
		if !positive(f) {
			err = fmt.Errorf("-%s must be above zero", f.Name)
		}
	})
	return w, err
}

// positive is false for a number or a duration of zero or less, of which no benchmark has any use.
func positive(f *flag.Flag) bool {
	switch value := f.Value.(flag.Getter).Get().(type) {
	case int:
		return value > 0
	case float64:
		return value > 0
	case time.Duration:
		return value > 0
	}
	return true
}

// save merges rows into the results in a folder, unless that is "".
func save(folder string, rows []report.Row) error {
	if folder == "" {
		return nil
	}
	if err := os.MkdirAll(folder, 0o750); err != nil {
		return err
	}
	base := filepath.Join(folder, "performance")
	all, err := report.Load(base + ".json")
	if err != nil {
		return err
	}
	all = slices.DeleteFunc(all, func(old report.Row) bool {
		return slices.ContainsFunc(rows, func(r report.Row) bool { return r.Work == old.Work })
	})
	all = append(all, rows...)
	place := func(r report.Row) int {
		return slices.IndexFunc(plan, func(p struct{ full, smoke string }) bool { return p.full == r.Benchmark })
	}
	slices.SortStableFunc(all, func(a, b report.Row) int { return place(a) - place(b) })
	return errors.Join(report.Save(base+".json", all),
		os.WriteFile(base+".md", []byte(report.Table(all)), 0o600), os.WriteFile(base+".svg", []byte(report.Chart(all)), 0o600))
}

// publish replaces a page's table and chart with the results in a folder.
func publish(folder, page string) error {
	rows, err := report.Load(filepath.Join(folder, "performance.json"))
	if err != nil {
		return err
	} else if folder == "" || len(rows) == 0 || flag.NArg() > 0 {
		return errors.New("-page needs the -out of an earlier run, and takes no benchmark")
	}
	old, err := os.ReadFile(page)
	if err != nil {
		return err
	}
	text, err := report.InPage(string(old), rows)
	if err != nil {
		return fmt.Errorf("%s: %w", page, err)
	}
	chart := filepath.Join(filepath.Dir(page), "performance.svg")
	return errors.Join(os.WriteFile(page, []byte(text), 0o600), os.WriteFile(chart, []byte(report.Chart(rows)), 0o600))
}

// notef reports progress, apart from the results.
func notef(format string, args ...any) {
	fmt.Fprintln(os.Stderr, time.Now().Format(time.TimeOnly), fmt.Sprintf(format, args...))
}
