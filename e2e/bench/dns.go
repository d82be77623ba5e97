package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/chubby/chubby/e2e/bench/internal/report"
)

// samples is how many answers of each server are checked in full before each workload.
const samples = 50

const dnsUnit = "1,000 a CPU second"

type dnsBench struct {
	*lab
	cell                       *cell
	names, rounds, outstanding int
	length                     time.Duration
}

func defineDNS(flags *flag.FlagSet) work {
	b := &dnsBench{}
	flags.IntVar(&b.names, "names", 10_000, "the number of service names, and of names in the imported zone")
	flags.IntVar(&b.rounds, "rounds", 3, "how often each server runs each workload")
	flags.IntVar(&b.outstanding, "outstanding", 100, "the queries that dnsperf keeps under way")
	shared := flags.Bool("same-processor", false, "run the servers on dnsperf's processor")
	flags.DurationVar(&b.length, "time", 500*time.Millisecond, "the length of each run")
	return func(ctx context.Context, l *lab) error {
		if b.lab = l; *shared {
			l.serverCPU = l.loadCPU
		}
		return b.run(ctx)
	}
}

func (b *dnsBench) run(ctx context.Context) error {
	if err := need("dnsperf, nsd and knot", "taskset", "dnsperf", "nsd", "knotd"); err != nil {
		return err
	}
	bridge, err := b.prepareChubby(ctx)
	if err != nil {
		return err
	}
	nsd, nsdErr := b.startPeer("NSD", nsdConfig, "nsd", "-d", "-c")
	knot, knotErr := b.startPeer("Knot", knotConfig, "knotd", "-c")
	if err := errors.Join(nsdErr, knotErr); err != nil {
		return err
	}
	servers := []nameServer{bridge, nsd, knot}
	for _, s := range servers {
		for _, w := range workloads {
			if err := s.awaitName(ctx, w, b.names-1); err != nil {
				return err
			}
		}
	}
	// Knot moves its worker to the first processor, where it would share dnsperf's cache and need no wake-ups.
	if _, err := output(ctx, "taskset", "--all-tasks", "--pid", "--cpu-list", b.serverCPU, strconv.Itoa(knot.pid)); err != nil {
		return err
	}
	for _, w := range workloads {
		all, err := b.compare(ctx, w, servers)
		if err != nil {
			return fmt.Errorf("%s: %w", w.title, err)
		}
		better := slices.MaxFunc(all[1:], func(a, b report.Series) int { return cmp.Compare(a.Values.Median(), b.Values.Median()) })
		b.record(b.row(w.title, dnsUnit, all[0]).Versus(better, report.AtLeast, 1))
	}
	nsd.kill()
	knot.kill()
	if err := b.compareChanging(ctx, bridge); err != nil {
		return err
	}
	return b.recordMemory(bridge, "both zones")
}

func (b *dnsBench) row(what, unit string, ours report.Series) report.Row {
	return report.Row{Work: fmt.Sprintf("DNS, %s names, %s", report.Count(b.names), what), Unit: unit, Ours: ours}
}

func (b *dnsBench) prepareChubby(ctx context.Context) (bridge nameServer, err error) {
	notef("loading %d names", b.names)
	bridge.title = "Chubby"
	b.cell, err = b.startCell(ctx, nil, 1)
	if err == nil {
		err = errors.Join(loadNames(ctx, b.cell, b.names, serviceSize), writeZones(b.lab, b.names))
	}
	if err == nil {
		bridge.process, bridge.port, err = b.startFront(ctx, b.pinned(), b.cell, "dns")
	}
	if err == nil {
		err = bridge.awaitName(ctx, workloads[0], b.names-1)
	}
	if err == nil {
		_, err = output(ctx, b.tool("chubbyctl"), "--cell", b.cell.addresses[0], "dns", "import", b.path(importedZone+"zone"))
	}
	return bridge, err
}

func (b *dnsBench) recordMemory(bridge nameServer, what string) error {
	peak, err := bridge.peakMemory()
	if err == nil {
		b.record(b.row(what, "bridge's peak MiB", report.Once(peak)))
	}
	return err
}

func (b *dnsBench) compare(ctx context.Context, w workload, servers []nameServer) ([]report.Series, error) {
	if err := w.writeQueries(b.path("queries"), b.names); err != nil {
		return nil, err
	}
	for _, s := range servers {
		for i := range samples {
			if err := w.verify(s.port, i*b.names/samples); err != nil {
				return nil, fmt.Errorf("%v: %w", s, err)
			}
		}
	}
	return alternate(b.rounds, servers, func(s nameServer) (sample, error) { return b.measure(ctx, w, s) })
}

// measure returns the thousands of queries answered in each second of the server's processor time.
func (b *dnsBench) measure(ctx context.Context, w workload, s nameServer) (sample, error) {
	b.profile(ctx, s.process, "dns-"+strings.ReplaceAll(w.title, " ", "-"), b.length)
	before := cpu(s.process)
	said, err := output(ctx, "taskset", "-c", b.loadCPU, "dnsperf", "-s", host, "-p", s.port, "-d", b.path("queries"),
		"-e", "-q", strconv.Itoa(b.outstanding), "-l", fmt.Sprint(b.length.Seconds()))
	used := cpu(s.process) - before
	if err != nil {
		return sample{}, err
	}
	answered, err := countAnswers(said, w.rcode)
	if err == nil && used <= 0 {
		err = fmt.Errorf("the run took %v of processor time, which is too little to measure:\n%s", used, said)
	}
	return sample{value: float64(answered) / used.Seconds() / 1000}, err
}

// soleCode matches a report in which every reply had one response code.
var soleCode = regexp.MustCompile(`Response codes: +(\w+) (\d+) \(100\.00%\)\n`)

func countAnswers(said string, rcode int) (int, error) {
	match := soleCode.FindStringSubmatch(said)
	if match == nil || match[1] != dns.RcodeToString[rcode] {
		return 0, fmt.Errorf("not every reply was %s:\n%s", dns.RcodeToString[rcode], said)
	}
	return strconv.Atoi(match[2])
}
