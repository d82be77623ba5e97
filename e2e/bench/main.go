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
	"slices"
	"strings"
	"syscall"
)

// benchmarks has each benchmark's function, which defines its flags and returns its work.
var benchmarks = map[string]func(*flag.FlagSet) func(context.Context, *lab) error{
	"dns":  defineDNS,
	"kv":   defineKV,
	"rest": defineREST,
}

func main() {
	if err := run(os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run(args []string) error {
	if len(args) == 0 || benchmarks[args[0]] == nil {
		return fmt.Errorf("usage: go run ./e2e/bench %s [-help]", strings.Join(slices.Sorted(maps.Keys(benchmarks)), "|"))
	}
	flags := flag.NewFlagSet(args[0], flag.ExitOnError)
	work := benchmarks[args[0]](flags)
	if err := flags.Parse(args[1:]); err != nil || flags.NArg() > 0 {
		return errors.Join(err, fmt.Errorf("unexpected arguments %q", flags.Args()))
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE)
	defer stop()
	l, err := newLab(ctx)
	if err != nil {
		return err
	}
	defer l.close()
	return work(ctx, l)
}

// notef reports progress, apart from the results.
func notef(format string, args ...any) { fmt.Fprintf(os.Stderr, format+"\n", args...) }

// spread is the figures of several rounds.
type spread []float64

func (s spread) median() float64 {
	sorted := slices.Sorted(slices.Values(s))
	return (sorted[len(s)/2] + sorted[(len(s)-1)/2]) / 2
}

// format gives the median and the range.
func (s spread) format(verb string) string {
	return fmt.Sprintf(verb+" ("+verb+" to "+verb+")", s.median(), slices.Min(s), slices.Max(s))
}
