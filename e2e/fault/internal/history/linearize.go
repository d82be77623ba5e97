package history

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"time"

	"github.com/anishathalye/porcupine"
)

// searchTimeout is far more than a search takes. One that runs out has failed.
const searchTimeout = 5 * time.Minute

// Fault is a stretch of time for the picture.
type Fault struct {
	Name       string
	Start, End Time
}

func describe(op, _ any) string { return op.(Op).String() }

// CheckLinearizable checks each directory and lock, given calls that have been
// settled. For each that fails, it leaves Porcupine's picture in the folder pictures.
func CheckLinearizable(ops []Op, faults []Fault, pictures string) error {
	byPath := map[string][]Op{}
	for _, op := range ops {
		if op.Kind != Append {
			byPath[op.Path] = append(byPath[op.Path], op)
		}
	}
	var failures []error
	for _, name := range slices.Sorted(maps.Keys(byPath)) {
		model, relevant := directoryModel, directoryOps
		if slices.Contains([]Kind{Acquire, Release, Check, Fenced}, byPath[name][0].Kind) {
			model, relevant = lockModel, lockOps
		}
		operations := operationsOf(relevant(byPath[name]))
		result, info := porcupine.CheckOperationsVerbose(model, operations, searchTimeout)
		if result == porcupine.Ok {
			continue
		}
		for _, f := range faults {
			info.AddAnnotations([]porcupine.Annotation{{Tag: "faults", Start: int64(f.Start), End: int64(f.End), Description: f.Name}})
		}
		picture := filepath.Join(pictures, path.Base(name)+".html")
		failures = append(failures,
			fmt.Errorf("the %d calls on %s are not linearizable (%s) from %s; see %s", len(operations), name, result, stuckAt(info, operations), picture),
			os.MkdirAll(pictures, 0o700), porcupine.VisualizePath(model, info, picture))
	}
	return errors.Join(failures...)
}

func operationsOf(ops []Op) []porcupine.Operation {
	var end Time
	for _, op := range ops {
		if end = max(end, op.Call); op.Return != never {
			end = max(end, op.Return)
		}
	}
	threads := map[string]int{}
	operations := make([]porcupine.Operation, len(ops))
	for i, op := range ops {
		if _, known := threads[op.Thread]; !known {
			threads[op.Thread] = len(threads)
		}
		operations[i] = porcupine.Operation{ClientId: threads[op.Thread], Input: op, Call: int64(op.Call), Return: int64(min(op.Return, end+1))}
	}
	return operations
}

// stuckAt names the earliest call to return that the longest linearization leaves out.
func stuckAt(info porcupine.LinearizationInfo, operations []porcupine.Operation) string {
	var longest []int
	for _, partial := range slices.Concat(info.PartialLinearizations()...) {
		if len(partial) > len(longest) {
			longest = partial
		}
	}
	placed := make([]bool, len(operations))
	for _, i := range longest {
		placed[i] = true
	}
	first := Op{Return: never}
	for i, operation := range operations {
		if op := operation.Input.(Op); !placed[i] && op.Return <= first.Return {
			first = op
		}
	}
	return fmt.Sprintf("%s's %v", first.Thread, first)
}
