package partition

import (
	"fmt"
	"testing"
)

// Stored data and clients in other languages rely on these.
func TestThePlacementNeverChanges(t *testing.T) {
	for rest, want := range map[string]int{"": 0, "/acl": 0, "/acl/admins": 2, "/names/prod": 1, "/kv/0/k": 2, "/ledger/x": 1} {
		if got := Of(rest, 3); got != want {
			t.Errorf("%q is in partition %d of 3, want %d", rest, got, want)
		}
	}
}

func TestDirectoriesSpreadEvenly(t *testing.T) {
	const directories = 32_000
	for _, count := range []int{2, 3, 7, Most} {
		held := make([]int, count)
		for i := range directories {
			held[OfChildren(fmt.Sprint("/names/prod/web", i), count)]++
		}
		for index, n := range held {
			if share := directories / count; n < share*85/100 || n > share*115/100 {
				t.Errorf("partition %d of %d has %d of %d directories", index, count, n, directories)
			}
		}
	}
}

func FuzzParseLabel(f *testing.F) {
	for _, seed := range []string{"local", "eu, partition 2 of 3", "eu, partition 3 of 3", "eu, partition 0 of 1", "eu, partition 01 of 3", ", "} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, label string) {
		if cell, place, err := ParseLabel(label); err == nil && (place.Label(cell) != label || place.Index >= max(1, place.Count)) {
			t.Errorf("%q gives cell %q and %+v", label, cell, place)
		}
	})
}
