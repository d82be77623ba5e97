package fault

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/chubby/chubby/e2e/fault/internal/history"
	"github.com/chubby/chubby/internal/testenv"
)

// A round that did less than this has proved nothing.
const (
	leastFailOvers = 8
	// leastSuccesses is for each kind of call through each entry point.
	leastSuccesses = 20
)

// tally is what rounds have done.
type tally struct{ faults, failOvers, calls, succeeded, unknown, changes, lockDelays int }

func (t *tally) add(o tally) {
	*t = tally{
		t.faults + o.faults, t.failOvers + o.failOvers, t.calls + o.calls, t.succeeded + o.succeeded,
		t.unknown + o.unknown, t.changes + o.changes, t.lockDelays + o.lockDelays,
	}
}

func (t tally) String() string {
	return fmt.Sprintf("%d faults, %d fail-overs, %d calls (%d succeeded, %d of unknown outcome), %d changes followed, %d lock-delays",
		t.faults, t.failOvers, t.calls, t.succeeded, t.unknown, t.changes, t.lockDelays)
}

// verify ends the round and checks it.
func (r *run) verify() tally {
	t := r.t
	if r.failOvers < leastFailOvers {
		t.Errorf("only %d fail-overs were completed", r.failOvers)
	}
	testenv.Eventually(t, r.busyEnough)
	for _, w := range r.workers {
		w.Kill()
	}
	// From here on the cell knows only what is on its disks.
	r.failOver(restartCell)
	r.restore()
	r.readEverything()
	logs := r.catchUp()
	r.subscriber.verify(r, logs[0])
	ops := r.recorder.Finish()

	pictures := filepath.Join(cmp.Or(*picturesFlag, os.TempDir()), fmt.Sprintf("chubby-fault-%d-%d", len(r.replicas), r.seed))
	result := tally{faults: len(r.faults), failOvers: r.failOvers, calls: len(ops), changes: len(logs[0])}
	var delayErr error
	result.lockDelays, delayErr = history.CheckLockDelays(ops)
	if err := errors.Join(
		logs[0].CheckSame(logs[1]),
		logs[0].CheckSame(logs[2]),
		logs[0].CheckWrites(ops),
		logs[0].CheckNoOrphan(),
		r.checkLedger(ops),
		delayErr,
		history.CheckLinearizable(logs[0].Settle(ops), r.faults, pictures),
	); err != nil {
		t.Error(err)
	}
	for _, r.replicas = range r.partitions {
		r.requireEqualHashes()
	}
	for _, op := range ops {
		switch op.Outcome {
		case history.OK:
			result.succeeded++
		case history.Unknown:
			result.unknown++
		case history.Broken:
			t.Fatalf("no fault excuses the error of %s's %v: %s", op.Thread, op, op.Error)
		default:
		}
	}
	return result
}

func (r *run) busyEnough() error {
	type call struct {
		entry string
		kind  history.Kind
	}
	successes := map[call]int{}
	for _, op := range r.recorder.Ended() {
		if op.Outcome == history.OK {
			successes[call{op.Entry, op.Kind}]++
			successes[call{"any", op.Kind}]++
		}
	}
	required := []call{{"any", history.Acquire}, {"any", history.Release}, {"any", history.Check}, {"any", history.Fenced}}
	for _, point := range entryPoints {
		for _, kind := range point.kinds {
			required = append(required, call{point.name, kind})
		}
	}
	for _, c := range required {
		if successes[c] < leastSuccesses {
			return fmt.Errorf("only %d calls of kind %s succeeded through %s", successes[c], c.kind, c.entry)
		}
	}
	return nil
}

// readEverything ends each file's history with a read, which must see its last write.
func (r *run) readEverything() {
	reporter, err := history.Report(r.recorder.Address(), "referee", "referee")
	check(r.t, err)
	defer reporter.Close()
	for _, path := range directories {
		for file := range 2 {
			op, err := reporter.Do(history.Op{Kind: history.Read, Path: path, File: file}, func(op *history.Op) {
				(&library{r.referee}).call(patient(r.t), op, "")
			})
			if err != nil || op.Outcome != history.OK {
				r.t.Fatalf("the last %v: %s %v", op, op.Error, err)
			}
		}
	}
}

// checkLedger finds an acknowledged file that is gone, or one whose creation
// failed because an earlier attempt of the same call had succeeded.
func (r *run) checkLedger(ops []history.Op) error {
	listing, err := r.referee.ReadDir(patient(r.t), ledger)
	if err != nil {
		return err
	}
	exists := map[string]bool{}
	for child := range listing.All() {
		exists[child.Name] = true
	}
	if i := slices.IndexFunc(ops, func(op history.Op) bool {
		return op.Kind == history.Append && (op.Outcome == history.Refused || op.Outcome == history.OK && !exists[op.Value])
	}); i >= 0 {
		return fmt.Errorf("%v, and at the end exists is %v", ops[i], exists[ops[i].Value])
	}
	return nil
}
