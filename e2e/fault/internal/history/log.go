package history

import (
	"fmt"
	"path"
	"slices"
)

// Change is one change as a follower of the whole cell was told it.
type Change struct {
	Version     uint64
	Path, Value string
	// Written is set if Value was written.
	Written, Deleted bool
	// Update numbers the update that brought it.
	Update int
	Seen   Time
}

// Log is all that a follower was told after its snapshot.
type Log []Change

// CheckOrder finds a gap, a duplicate or a reordering. The cell numbers its
// changes one by one, and first is the number of the first after the snapshot.
func (l Log) CheckOrder(first uint64) error {
	for i, change := range l {
		if want := first + uint64(i); change.Version != want {
			return fmt.Errorf("change %d was due, and %+v came", want, change)
		}
	}
	return nil
}

// CheckSame compares two followers' logs.
func (l Log) CheckSame(other Log) error {
	for i := range min(len(l), len(other)) {
		a, b := l[i], other[i]
		if b.Update, b.Seen = a.Update, a.Seen; a != b {
			return fmt.Errorf("one follower was told %+v, and another %+v", a, other[i])
		}
	}
	return nil
}

// CheckNoOrphan requires that no node which is there at the end has had its directory deleted.
func (l Log) CheckNoOrphan() error {
	deleted := map[string]bool{}
	for _, change := range l {
		deleted[change.Path] = change.Deleted
	}
	for name, gone := range deleted {
		if !gone && deleted[path.Dir(name)] {
			return fmt.Errorf("%q has outlived its directory", name)
		}
	}
	return nil
}

// valueAt is a value at a path, which only one call can have written.
type valueAt struct{ path, value string }

func (l Log) writes() map[valueAt][]Change {
	writes := map[valueAt][]Change{}
	for _, change := range l {
		if change.Written {
			key := valueAt{change.Path, change.Value}
			writes[key] = append(writes[key], change)
		}
	}
	return writes
}

// CheckWrites requires each write to be in the log once if it was acknowledged,
// at most once if its outcome is unknown, and otherwise not at all. A commit
// must be there whole, in one update.
func (l Log) CheckWrites(ops []Op) error {
	writes := l.writes()
	for _, op := range ops {
		var found []Change
		paths := op.Writes()
		for _, path := range paths {
			changes := writes[valueAt{path, op.Value}]
			if len(changes) > 1 {
				return fmt.Errorf("%v took effect more than once: %+v", op, changes)
			}
			found = append(found, changes...)
		}
		switch {
		case len(found) == 0 && len(paths) > 0 && op.Outcome == OK:
			return fmt.Errorf("%v is lost: no follower was told of it", op)
		case len(found) == 0:
		case op.Outcome != OK && op.Outcome != Unknown:
			return fmt.Errorf("%v took effect, though its error was %q", op, op.Error)
		case len(found) < len(paths), slices.ContainsFunc(found, func(c Change) bool { return c.Update != found[0].Update }):
			return fmt.Errorf("%v was split: %+v", op, found)
		}
	}
	return nil
}

// Settle replaces each unknown outcome of a write with what the log shows, and gives
// writes the log's order, which spares the search for a linearization from trying every one. It cannot
// hide a violation, since it only narrows what the search may choose.
func (l Log) Settle(ops []Op) []Op {
	writes := l.writes()
	deletions, current := map[valueAt]Time{}, map[string]string{}
	for _, change := range l {
		if change.Deleted {
			deletions[valueAt{change.Path, current[change.Path]}] = change.Seen
		}
		current[change.Path] = change.Value
	}
	settled := slices.Clone(ops)
	for i, op := range ops {
		if op.Outcome != Unknown {
			continue
		}
		if paths := op.Writes(); len(paths) > 0 {
			op.Outcome = Failed
			if changes := writes[valueAt{paths[0], op.Value}]; len(changes) > 0 {
				op.Outcome, op.Return = OK, changes[0].Seen
			}
		} else if op.Kind == Swap {
			// It stays unknown if the value was deleted, as another call may have done that.
			seen, deleted := deletions[valueAt{op.Target(), op.Expected}]
			if op.Return = seen; !deleted || seen < op.Call {
				op.Outcome = Failed
			}
		}
		settled[i] = op
	}
	l.narrow(settled)
	return settled
}
