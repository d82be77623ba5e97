package history

import (
	"os"
	"path/filepath"
	"strconv"
	"testing"
	"time"
)

// at places a call in time.
func at(call, ret Time, outcome Outcome, op Op) Op {
	op.Call, op.Return, op.Outcome, op.Path = call, ret, outcome, "/d"
	return op
}

func read(value string) Op     { return Op{Kind: Read, Value: value} }
func swapA(value string) Op    { return Op{Kind: Swap, Expected: "a", Value: value} }
func onFirstHold(kind Kind) Op { return Op{Kind: kind, Fence: 1} }

var writeA = Op{Kind: Write, Value: "a"}

func grant(fence uint64, shared bool, safeUntil Time) Op {
	return Op{Kind: Acquire, Fence: fence, Shared: shared, SafeUntil: safeUntil, LockDelay: 50 * time.Nanosecond}
}

func writtenA(file int, seen Time) Change {
	return Change{Path: FilePath("/d", file), Value: "a", Written: true, Seen: seen}
}

// TestLinearizability shows each rule's violation beside the nearest history that is allowed.
func TestLinearizability(t *testing.T) {
	a, held := at(1, 2, OK, writeA), at(1, 2, OK, grant(1, false, 100))
	deleted := Log{writtenA(0, 2), {Path: "/d/0", Deleted: true, Seen: 9}}
	for name, c := range map[string]struct {
		ops   []Op
		log   Log
		legal bool
	}{
		"stale read":                {ops: []Op{a, at(3, 4, OK, read(""))}},
		"read beside a write":       {ops: []Op{a, at(2, 4, OK, read(""))}, legal: true},
		"read of a failed write":    {ops: []Op{at(1, 2, Failed, writeA), at(3, 4, OK, read("a"))}},
		"two swaps win":             {ops: []Op{a, at(3, 6, OK, swapA("b")), at(3, 6, OK, swapA("c"))}},
		"one swap wins":             {ops: []Op{a, at(3, 6, OK, swapA("b")), at(3, 6, Refused, swapA("c"))}, legal: true},
		"swap refused for nothing":  {ops: []Op{a, at(3, 4, Refused, swapA("b"))}},
		"half a commit":             {ops: []Op{at(1, 9, OK, Op{Kind: Commit, Value: "a"}), at(3, 4, OK, Op{Kind: List, Checksums: directory{"a", ""}.checksums()})}},
		"a whole commit":            {ops: []Op{at(1, 9, OK, Op{Kind: Commit, Value: "a"}), at(3, 4, OK, Op{Kind: List, Checksums: directory{"a", "a"}.checksums()})}, legal: true},
		"unknown write, late":       {ops: []Op{at(1, 2, Unknown, writeA), at(3, 4, OK, read("")), at(5, 6, OK, read("a"))}, log: Log{writtenA(0, 9)}, legal: true},
		"unknown write, undone":     {ops: []Op{at(1, 2, Unknown, writeA), at(3, 4, OK, read("a")), at(5, 6, OK, read(""))}, log: Log{writtenA(0, 9)}},
		"unknown write, unfollowed": {ops: []Op{at(1, 2, Unknown, writeA), at(3, 4, OK, read("a"))}},
		"unknown deletion":          {ops: []Op{a, at(3, 0, Unknown, swapA("")), at(10, 11, OK, read(""))}, log: deleted, legal: true},
		"unknown deletion, second":  {ops: []Op{a, at(3, 0, Unknown, swapA("")), at(4, 5, OK, swapA(""))}, log: deleted, legal: true},

		"two exclusive holders":      {ops: []Op{held, at(3, 99, OK, grant(2, false, 200))}},
		"a holder after the lease":   {ops: []Op{held, at(3, 101, OK, grant(2, false, 200))}, legal: true},
		"a holder after a release":   {ops: []Op{held, at(3, 4, Unknown, onFirstHold(Release)), at(5, 6, OK, grant(2, false, 200))}, legal: true},
		"shared beside exclusive":    {ops: []Op{held, at(3, 4, OK, grant(2, true, 200))}},
		"shared beside shared":       {ops: []Op{at(1, 2, OK, grant(1, true, 100)), at(3, 4, OK, grant(2, true, 200))}, legal: true},
		"a fence that falls":         {ops: []Op{at(1, 2, OK, grant(2, true, 100)), at(3, 4, OK, grant(1, true, 200))}},
		"valid after its release":    {ops: []Op{held, at(3, 4, OK, onFirstHold(Release)), at(5, 6, OK, onFirstHold(Check))}},
		"invalid within its lease":   {ops: []Op{held, at(5, 6, Refused, onFirstHold(Check))}},
		"fenced write of a past one": {ops: []Op{held, at(3, 101, OK, grant(2, false, 200)), at(102, 103, OK, onFirstHold(Fenced))}},
	} {
		t.Run(name, func(t *testing.T) {
			pictures := t.TempDir()
			err := CheckLinearizable(c.log.Settle(c.ops), []Fault{{"a fault", 1, 2}}, pictures)
			_, noPicture := os.Stat(filepath.Join(pictures, "d.html"))
			if (err == nil) != c.legal || (noPicture != nil) != c.legal {
				t.Errorf("the verdict is %v, and of the picture %v", err, noPicture)
			}
		})
	}
}

// A search of every order would not end.
func TestWritesThatWaitThroughManyReadsAreChecked(t *testing.T) {
	ops, log := []Op{at(1, 2, OK, writeA)}, Log{writtenA(0, 2)}
	for i := range 40 {
		write := Op{Kind: Write, File: 1, Value: strconv.Itoa(i)}
		ops, log = append(ops, at(Time(100-i), 9000, OK, write)), append(log, Change{Path: "/d/1", Value: write.Value, Written: true})
	}
	for start := Time(200); start < 8000; start += 10 {
		ops = append(ops, at(start, start+5, OK, Op{Kind: List, Checksums: directory{"a", ""}.checksums()}))
	}
	if err := CheckLinearizable(log.Settle(ops), nil, t.TempDir()); err != nil {
		t.Error(err)
	}
}

func TestOtherChecksCanFail(t *testing.T) {
	writes := func(outcome Outcome, op Op, log ...Change) error {
		return Log(log).CheckWrites([]Op{at(1, 2, outcome, op)})
	}
	a, second := writtenA(0, 0), writtenA(1, 0)
	apart := second
	apart.Update++
	delay := func(grantedAt Time) error {
		_, err := CheckLockDelays([]Op{at(1, 2, OK, grant(1, false, 100)), at(3, grantedAt, OK, grant(2, true, 300))})
		return err
	}
	commit := Op{Kind: Commit, Value: "a"}
	for name, c := range map[string]struct{ wrong, right error }{
		"lost write":       {writes(OK, writeA), writes(OK, writeA, a)},
		"repeated write":   {writes(Unknown, writeA, a, a), writes(Unknown, writeA, a)},
		"failed write":     {writes(Failed, writeA, a), writes(Failed, writeA)},
		"half a commit":    {writes(Unknown, commit, a), writes(Unknown, commit)},
		"split commit":     {writes(OK, commit, a, apart), writes(OK, commit, a, second)},
		"gap":              {Log{{Version: 1}, {Version: 3}}.CheckOrder(1), Log{{Version: 1}, {Version: 2}}.CheckOrder(1)},
		"duplicate":        {Log{{Version: 1}, {Version: 1}}.CheckOrder(1), nil},
		"reordering":       {Log{{Version: 2}, {Version: 1}}.CheckOrder(1), nil},
		"followers differ": {Log{a}.CheckSame(Log{second}), Log{second}.CheckSame(Log{apart})},
		"orphan":           {Log{a, {Path: "/d", Deleted: true}}.CheckNoOrphan(), Log{a, {Path: "/d", Deleted: true}, {Path: a.Path, Deleted: true}}.CheckNoOrphan()},
		"short lock-delay": {delay(149), delay(150)},
	} {
		if c.wrong == nil || c.right != nil {
			t.Errorf("%s: the violation gives %v, and its correction %v", name, c.wrong, c.right)
		}
	}
}
