package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os/exec"
	"regexp"
	"strconv"
	"time"

	"github.com/miekg/dns"
)

// samples is how many answers of each server are checked in full before each workload.
const samples = 50

type dnsBench struct {
	*lab
	names, rounds, outstanding int
	length                     time.Duration
}

func defineDNS(flags *flag.FlagSet) func(context.Context, *lab) error {
	b := &dnsBench{}
	flags.IntVar(&b.names, "names", 10_000, "the number of service names, and of names in the imported zone")
	flags.IntVar(&b.rounds, "rounds", 5, "how often each server runs each workload")
	flags.IntVar(&b.outstanding, "outstanding", 100, "the queries that dnsperf keeps under way")
	shared := flags.Bool("same-processor", false, "run the servers on dnsperf's processor")
	flags.DurationVar(&b.length, "time", 2*time.Second, "the length of each run")
	return func(ctx context.Context, l *lab) error {
		if b.lab = l; *shared {
			l.serverCPU = l.loadCPU
		}
		return b.run(ctx)
	}
}

func (b *dnsBench) run(ctx context.Context) error {
	if b.names < 1 || b.rounds < 1 || b.outstanding < 1 || b.length <= 0 {
		return errors.New("-names, -rounds, -outstanding and -time must be above zero")
	}
	for _, tool := range []string{"taskset", "dnsperf", "nsd", "knotd"} {
		if _, err := exec.LookPath(tool); err != nil {
			return fmt.Errorf("%w; Debian's packages are dnsperf, nsd and knot", err)
		}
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
	fmt.Printf("\nThousands of queries a CPU second: median (range) of %d rounds.\n\n", b.rounds)
	fmt.Println("| Queries | Chubby | NSD | Knot | Chubby over the better peer |\n| --- | --- | --- | --- | --- |")
	for _, w := range workloads {
		rates, err := b.compare(ctx, w, servers)
		if err != nil {
			return err
		}
		fmt.Printf("| %s | %s | %s | %s | %.2f |\n", w.title, rates[0].format("%.0f"), rates[1].format("%.0f"), rates[2].format("%.0f"),
			rates[0].median()/max(rates[1].median(), rates[2].median()))
	}
	return b.printMemory(bridge, "with the imported zone too, after all queries", 2*b.names)
}

func (b *dnsBench) prepareChubby(ctx context.Context) (bridge nameServer, err error) {
	notef("loading %d names", b.names)
	cell, err := b.startCell()
	if err == nil {
		err = errors.Join(loadNames(ctx, cell, b.names), writeZones(b.lab, b.names))
	}
	if err == nil {
		bridge, err = b.startBridge(cell)
	}
	if err == nil {
		err = bridge.awaitName(ctx, workloads[0], b.names-1)
	}
	if err == nil {
		err = b.printMemory(bridge, "with the service names", b.names)
	}
	if err == nil {
		_, err = output(ctx, b.path("chubbyctl"), "--cell", cell, "dns", "import", b.path(importedZone+"zone"))
	}
	return bridge, err
}

func (b *dnsBench) printMemory(bridge nameServer, when string, names int) error {
	peak, err := bridge.peakMemory()
	if err == nil {
		fmt.Printf("\nPeak memory of the bridge %s: %d MiB, or %d bytes for each of %d names.\n", when, peak>>20, peak/names, names)
	}
	return err
}

// compare runs the servers in turn, and starts each round with another.
func (b *dnsBench) compare(ctx context.Context, w workload, servers []nameServer) ([]spread, error) {
	if err := w.writeQueries(b.path("queries"), b.names); err != nil {
		return nil, err
	}
	for _, s := range servers {
		for i := range samples {
			if err := w.verify(s.port, i*b.names/samples); err != nil {
				return nil, fmt.Errorf("%s: %w", s.name, err)
			}
		}
	}
	rates := make([]spread, len(servers))
	for round := range b.rounds {
		for turn := range servers {
			i := (round + turn) % len(servers)
			rate, err := b.measure(ctx, w, servers[i])
			if err != nil {
				return nil, fmt.Errorf("%s, %s: %w", servers[i].name, w.title, err)
			}
			rates[i] = append(rates[i], rate/1000)
		}
	}
	return rates, nil
}

// measure returns the queries answered in each second of the server's processor time.
func (b *dnsBench) measure(ctx context.Context, w workload, s nameServer) (float64, error) {
	before := s.cpu()
	report, err := output(ctx, "taskset", "-c", b.loadCPU, "dnsperf", "-s", host, "-p", s.port, "-d", b.path("queries"),
		"-e", "-q", strconv.Itoa(b.outstanding), "-l", fmt.Sprint(b.length.Seconds()))
	used := s.cpu() - before
	if err != nil {
		return 0, err
	}
	answered, err := countAnswers(report, w.rcode)
	if err == nil && used <= 0 {
		err = fmt.Errorf("the run took %v of processor time, which is too little to measure:\n%s", used, report)
	}
	notef("%s, %s: %d answers in %v of processor time", s.name, w.title, answered, used)
	return float64(answered) / used.Seconds(), err
}

// soleCode matches a report in which every reply had one response code.
var soleCode = regexp.MustCompile(`Response codes: +(\w+) (\d+) \(100\.00%\)\n`)

func countAnswers(report string, rcode int) (int, error) {
	match := soleCode.FindStringSubmatch(report)
	if match == nil || match[1] != dns.RcodeToString[rcode] {
		return 0, fmt.Errorf("not every reply was %s:\n%s", dns.RcodeToString[rcode], report)
	}
	return strconv.Atoi(match[2])
}
