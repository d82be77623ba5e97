package sim

import (
	"flag"
	"fmt"
	"io"
	"maps"
	"runtime/debug"
	"slices"
	"strings"
	"testing"
)

var (
	runsFlag  = flag.Int("sim.runs", defaultRuns, "how many seeds to run")
	firstFlag = flag.Uint64("sim.first", 1, "the first seed")
	seedFlag  = flag.Uint64("sim.seed", 0, "run only this seed, and print its steps")
)

// tally counts what has happened, by name.
type tally map[string]int

// floors is how often each thing must happen in a hundred runs, so that checks
// cannot pass for want of anything to check. Each is about half of what is usual.
var floors = tally{
	"changes followed":                           1300,
	"changes retried across a fail-over":         500,
	"changes withdrawn":                          500,
	"clients cut off":                            80,
	"clients killed":                             40,
	"clients paused":                             80,
	"commits of deposed masters refused":         70,
	"commits of unknown outcome":                 10,
	"confirmations of deposed masters refused":   50,
	"disk stalls":                                25,
	"ephemeral nodes deleted":                    100,
	"events for what differs":                    4,
	"events heard":                               5000,
	"fail-overs":                                 200,
	"files expired":                              180,
	"fills overtaken":                            250,
	"grants undone by Cancel":                    30,
	"holds that outlasted a master":              140,
	"jeopardies survived":                        90,
	"lock conflicts heard":                       200,
	"lock-delays kept":                           10,
	"locks granted":                              1000,
	"locks granted ahead of later waiters":       140,
	"locks shared":                               25,
	"masters compared with their store":          130,
	"masters paused":                             45,
	"messages duplicated":                        1700,
	"messages lost":                              1100,
	"nodes deleted on request":                   350,
	"reads from a cache":                         1200,
	"reads from the master":                      3000,
	"reads not cacheable because a writer waits": 350,
	"sequencers found stale":                     400,
	"sessions lost":                              50,
	"snapshots followed":                         55,
	"waits that outlasted a master":              60,
	"writes acknowledged":                        2000,
	"writes refused for a stale sequencer":       200,
}

// fewestForFloors is how many runs it takes for their totals to be steady.
const fewestForFloors = 200

func TestSimulation(t *testing.T) {
	if *seedFlag != 0 {
		if err := newWorld(*seedFlag, t.Output()).run(); err != nil {
			t.Fatal(err)
		}
		return
	}
	// The live heap is tiny, so by default most of the time would go to collecting.
	defer debug.SetGCPercent(debug.SetGCPercent(1000))
	first, runs := *firstFlag, *runsFlag
	t.Logf("seeds %d to %d", first, first+uint64(runs)-1)
	total, failed := tally{}, 0
	for seed := first; seed < first+uint64(runs); seed++ {
		w := newWorld(seed, nil)
		if err := w.run(); err != nil {
			t.Errorf("seed %d: %v\nreplay: go test ./core/internal/sim -run Simulation -v -sim.seed %[1]d", seed, err)
			if failed++; failed == 5 {
				t.Fatalf("stopping after %d failures in %d runs", failed, seed-first+1)
			}
		}
		for name, n := range w.tally {
			total[name] += n
		}
	}
	for _, name := range slices.Sorted(maps.Keys(total)) {
		t.Logf("%9d %s", total[name], name)
	}
	for name, floor := range floors {
		if want := floor * runs / 100; runs >= fewestForFloors && total[name] < want {
			t.Errorf("%d runs had only %d %s, and should have at least %d", runs, total[name], name, want)
		}
	}
}

func TestASeedAlwaysGivesTheSameRun(t *testing.T) {
	steps := func(seed uint64) string {
		var trace strings.Builder
		err := newWorld(seed, &trace).run()
		return fmt.Sprint(trace.String(), err)
	}
	var last string
	for seed := range uint64(10) {
		first := steps(seed)
		if first != steps(seed) {
			t.Errorf("seed %d gave two different runs", seed)
		}
		if first == last {
			t.Errorf("seeds %d and %d gave the same run", seed-1, seed)
		}
		last = first
	}
}

// A replay is of no use if printing it changes it.
func TestPrintingARunDoesNotChangeIt(t *testing.T) {
	for seed := range uint64(10) {
		quiet, printed := newWorld(seed, nil), newWorld(seed, io.Discard)
		_, _ = quiet.run(), printed.run() // TestSimulation judges the runs.
		if quiet.now != printed.now || !maps.Equal(quiet.tally, printed.tally) {
			t.Errorf("seed %d ends at %v with %v, but when printed at %v with %v", seed, quiet.now, quiet.tally, printed.now, printed.tally)
		}
	}
}
