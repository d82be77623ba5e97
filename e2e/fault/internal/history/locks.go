package history

import (
	"fmt"
	"slices"
	"time"

	"github.com/anishathalye/porcupine"
)

// lock is the holds that last, in order, and the greatest fence so far.
type lock struct {
	holds  []uint64
	shared bool
	fence  uint64
}

// step reports whether op can happen next, and the state after it.
func (l lock) step(op Op) (bool, lock) {
	held := slices.Contains(l.holds, op.Fence)
	switch op.Kind {
	case Acquire:
		free := len(l.holds) == 0 || l.shared && op.Shared
		return free && op.Fence > l.fence, lock{append(slices.Clip(l.holds), op.Fence), op.Shared, op.Fence}
	case Release:
		l.holds = slices.DeleteFunc(slices.Clone(l.holds), func(fence uint64) bool { return fence == op.Fence })
		return held, l
	default:
		return held == (op.Outcome == OK), l
	}
}

var lockModel = porcupine.Model{
	Init: func() any { return lock{} },
	Step: func(state, op, _ any) (bool, any) { return state.(lock).step(op.(Op)) },
	Equal: func(a, b any) bool {
		return a.(lock).fence == b.(lock).fence && slices.Equal(a.(lock).holds, b.(lock).holds)
	},
	DescribeOperation: describe,
	DescribeState:     func(state any) string { return fmt.Sprintf("%+v", state) },
}

// lockOps returns the calls on a lock that say something about it, with one
// Release for each hold. Where none succeeded, the hold may have ended at any
// time after a Release was tried or the library's promise ran out, and no sooner.
func lockOps(ops []Op) (kept []Op) {
	releases := releasesOf(ops)
	for _, op := range ops {
		switch {
		case op.Kind == Acquire && op.Outcome == OK:
			end, tried := releases[op.Fence]
			if end.Outcome != OK {
				from := max(op.Call, op.SafeUntil, end.SafeUntil)
				if tried {
					from = min(from, end.Call)
				}
				end = Op{Thread: op.Thread + " lost", Kind: Release, Path: op.Path, Fence: op.Fence, Call: from, Return: never}
			}
			kept = append(kept, op, end)
		case (op.Kind == Check || op.Kind == Fenced) && (op.Outcome == OK || op.Outcome == Refused):
			kept = append(kept, op)
		}
	}
	return kept
}

func releasesOf(ops []Op) map[uint64]Op {
	releases := map[uint64]Op{}
	for _, op := range ops {
		if op.Kind == Release {
			releases[op.Fence] = op
		}
	}
	return releases
}

// CheckLockDelays requires that a hold which nobody tried to release kept others
// out for its lease and then its lock-delay. It returns how many it checked.
func CheckLockDelays(ops []Op) (checked int, err error) {
	releases := releasesOf(ops)
	grants := slices.DeleteFunc(slices.Clone(ops), func(op Op) bool { return op.Kind != Acquire || op.Outcome != OK })
	for _, lost := range grants {
		if _, tried := releases[lost.Fence]; tried {
			continue
		}
		followed := false
		for _, next := range grants {
			if next.Path != lost.Path || next.Fence <= lost.Fence || next.Shared && lost.Shared {
				continue
			}
			followed = true
			if waited := time.Duration(next.Return - lost.SafeUntil); waited < lost.LockDelay {
				return checked, fmt.Errorf("%v came %v after the lease of %v, whose lock-delay is %v", next, waited, lost, lost.LockDelay)
			}
		}
		if followed {
			checked++
		}
	}
	return checked, nil
}
