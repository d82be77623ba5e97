package history

import (
	"fmt"

	"github.com/anishathalye/porcupine"
	"github.com/cespare/xxhash/v2"
)

// directory is the contents of its two files.
type directory [2]string

func (d directory) checksums() (sums [2]uint64) {
	for i, value := range d {
		if value != "" {
			sums[i] = xxhash.Sum64String(value)
		}
	}
	return sums
}

// step reports whether op can happen next, and the state after it.
func (d directory) step(op Op) (bool, directory) {
	switch op.Kind {
	case Read:
		return d[op.File] == op.Value, d
	case List:
		return d.checksums() == op.Checksums, d
	case Swap, Commit:
		if d[op.File] != op.Expected {
			return op.Outcome != OK, d
		}
	default:
	}
	if d[op.File] = op.Value; op.Kind == Commit {
		d[1-op.File] = op.Value
	}
	return op.Outcome != Refused, d
}

var directoryModel = porcupine.Model{
	Init:              func() any { return directory{} },
	Step:              func(state, op, _ any) (bool, any) { return state.(directory).step(op.(Op)) },
	DescribeOperation: describe,
	DescribeState:     func(state any) string { return fmt.Sprintf("%q", state) },
}

// directoryOps returns the calls on a directory that say something about it. They have been settled.
func directoryOps(ops []Op) (kept []Op) {
	for _, op := range ops {
		if op.Outcome == OK || op.Outcome == Refused || op.Outcome == Unknown && op.Kind == Swap {
			kept = append(kept, op)
		}
	}
	return kept
}
