package fault

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/e2e/fault/internal/history"
	"github.com/chubby/chubby/e2e/internal/rig"
	"github.com/chubby/chubby/internal/partition"
	"github.com/chubby/chubby/internal/testenv"
)

var (
	seedFlag     = flag.Uint64("fault.seed", 0, "the seed of TestRandomFaults's first round (default random)")
	forFlag      = flag.Duration("fault.for", 0, "keep starting rounds of TestRandomFaults for this long")
	picturesFlag = flag.String("fault.pictures", "", "the folder for pictures of histories that fail (default the temporary one)")
)

// TestRandomFaults runs rounds on five replicas, and on three partitions of three. In each, a new cell
// suffers every fault once, and then all that its clients saw is checked.
// A seed repeats the faults and the clients' choices, but not their timing.
func TestRandomFaults(t *testing.T) {
	if rig.RaceEnabled() && *forFlag == 0 && *seedFlag == 0 {
		t.Skip("the race detector sees the same code in TestRandomFaultsWithTLS, and three rounds at once starve a small machine")
	}
	t.Parallel()
	t.Run("5 replicas", func(t *testing.T) { playRounds(t, 1, 5, *tlsFlag) })
	t.Run("3 partitions", func(t *testing.T) { playRounds(t, 3, 3, false) })
}

func TestRandomFaultsWithTLS(t *testing.T) { playRounds(t, 1, 3, true) }

func playRounds(t *testing.T, partitions, size int, secure bool) {
	t.Parallel()
	var total tally
	first, end := cmp.Or(*seedFlag, 1+rand.Uint64N(1e9)), time.Now().Add(*forFlag)
	for seed := first; !t.Failed() && (seed == first || time.Now().Before(end)); seed++ {
		t.Run("round", func(t *testing.T) {
			t.Logf("-fault.seed=%d", seed)
			round := startRun(newPartitioned(t, partitions, size, secure), seed).play()
			total.add(round)
			t.Logf("this round: %v", round)
			t.Logf("all rounds: %v", total)
		})
	}
}

// run is one round.
type run struct {
	*cell
	seed       uint64
	random     *rand.Rand
	recorder   *history.Recorder
	workers    []*workerProcess
	followers  []*follower
	subscriber *subscriber
	// referee is never a victim.
	referee *client.Client
	faults  []history.Fault
	// failOvers counts the faults after which every entry point wrote again under a later epoch.
	failOvers int
}

// workerProcess is the worker of one entry point, which is replaced when it is killed.
type workerProcess struct {
	*rig.Process
	node   string
	access access
	lives  int
}

func startRun(c *cell, seed uint64) *run {
	t := c.t
	c.restore()
	r := &run{cell: c, seed: seed, random: rand.New(rand.NewPCG(seed, 0)), recorder: history.Record(t)}
	r.referee = r.uncached("referee")
	for _, path := range slices.Concat([]string{ledger, sequencers, races}, directories, r.marks()) {
		check(t, r.referee.Mkdir(patient(t), path))
	}
	for _, path := range locks {
		write(t, r.referee, path, "")
	}
	r.followers = []*follower{
		r.follow("follower", client.FollowOptions{}), r.follow("timely-follower", client.FollowOptions{Timely: true}),
		r.followAt(r.parents(), "proxied-follower", client.FollowOptions{Timely: true}),
	}
	r.subscriber = r.subscribe("subscriber")
	for _, point := range entryPoints {
		w := &workerProcess{node: point.name, access: r.access(point.name)}
		if point.serve != nil {
			w.access.Addresses = point.serve(r.cell)
		}
		r.workers = append(r.workers, w)
		r.startWorker(w)
	}
	return r
}

func (r *run) startWorker(w *workerProcess) {
	w.lives++
	w.Process = startChild(r.t, child{Worker: &worker{
		Name: fmt.Sprint(w.node, ".", w.lives), Entry: w.node, Access: w.access, Recorder: r.recorder.Address(), Seed: r.random.Uint64(),
		Partitioned: len(r.partitions) > 1,
	}})
}

// awaitHolder returns a worker as soon as it has been granted a lock.
func (r *run) awaitHolder() *workerProcess {
	from := len(r.recorder.Ended())
	testenv.Eventually(r.t, func() error {
		if !slices.ContainsFunc(r.recorder.Ended()[from:], granted) {
			return errors.New("no lock has been granted")
		}
		return nil
	})
	return r.victim()
}

func granted(op history.Op) bool { return op.Kind == history.Acquire && op.Outcome == history.OK }

// victim returns the worker that took a lock last, and so is likely to hold one.
func (r *run) victim() *workerProcess {
	for _, op := range slices.Backward(r.recorder.Ended()) {
		if granted(op) {
			return r.workers[slices.IndexFunc(r.workers, func(w *workerProcess) bool { return w.node == op.Entry })]
		}
	}
	return r.workers[0]
}

func (r *run) play() tally {
	r.awaitProgress()
	extras := shuffled(r.random, clientFaults)
	for i, f := range shuffled(r.random, cellFaults(r.cell)) {
		if i%2 == 0 {
			r.suffer(extras[i/2%len(extras)], f)
		} else {
			r.suffer(f)
		}
	}
	for _, f := range loneFaults {
		r.suffer(f)
	}
	for _, f := range proxyFaults {
		r.suffer(fault{f.name, func(r *run) {
			f.inject(r)
			awaitWrite(r)
		}})
	}
	return r.verify()
}

// suffer injects faults together, ends them, and waits until the cell serves everybody again.
func (r *run) suffer(faults ...fault) {
	r.replicas = r.partitions[r.random.IntN(len(r.partitions))]
	before := r.master()
	var described []string
	for _, f := range faults {
		described = append(described, f.name)
	}
	record := history.Fault{Name: strings.Join(described, ", and "), Start: history.Now()}
	r.t.Logf("%s, epoch %d at %s: %s", time.Now().Format("15:04:05.000"), before.epoch, before.Name, record.Name)
	for _, f := range faults {
		f.inject(r)
	}
	time.Sleep(between(r.random, 0, workerLease))
	if r.random.IntN(3) == 0 {
		r.net.Reset() // Otherwise what was held back arrives late.
	}
	for _, w := range r.workers {
		if !w.Running() && w.Wait() == -1 {
			r.startWorker(w)
		}
		w.Resume()
	}
	record.End = history.Now()
	r.faults = append(r.faults, record)
	r.restore()
	r.awaitProgress()
	if r.master().epoch > before.epoch {
		r.failOvers++
	}
}

// awaitProgress waits until every entry point has written, and every follower has caught up.
func (r *run) awaitProgress() {
	r.t.Helper()
	since, from := history.Now(), len(r.recorder.Ended())
	for _, w := range r.workers {
		testenv.Eventually(r.t, func() error {
			if !w.Running() {
				r.t.Fatalf("the worker %s has given up: %s", w.node, w.Stderr())
			}
			if !slices.ContainsFunc(r.recorder.Ended()[from:], func(op history.Op) bool {
				return op.Entry == w.node && op.Call > since && op.Outcome == history.OK && op.Writes() != nil
			}) {
				return fmt.Errorf("no write through %s has succeeded", w.node)
			}
			return nil
		})
	}
	r.catchUp()
}

// catchUp returns each follower's log, one partition after another, once that has every change made so far.
func (r *run) catchUp() (logs []history.Log) {
	r.t.Helper()
	logs = make([]history.Log, len(r.followers))
	for index, directory := range r.marks() {
		version := write(r.t, r.referee, directory+"/mark", "").Version
		for i, f := range r.followers {
			log := f.awaitIn(r.cell, index, version)
			logs[i] = append(logs[i], log[:slices.IndexFunc(log, func(c history.Change) bool { return c.Version == version })+1]...)
		}
	}
	return logs
}

// marks returns for each partition a directory whose children it holds.
func (r *run) marks() (marks []string) {
	for i := 0; len(marks) < len(r.partitions); i++ {
		if name := fmt.Sprint("/marks", i); partition.OfChildren(name, len(r.partitions)) == len(marks) {
			marks = append(marks, api.Root+name)
		}
	}
	return marks
}
