package tally

import (
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"
	"time"
)

var period = Period{Width: 5 * time.Second, Buckets: 2}

func TestOldBucketsAreLeftOut(t *testing.T) {
	var w Window
	w.Add(period, 1*time.Second, "a", Count{5, 1})
	w.Add(period, 6*time.Second, "a", Count{1, 1})
	w.Add(period, 7*time.Second, "b", Count{2, 0})
	for _, c := range []struct {
		now, span time.Duration
		want      []Entry
	}{
		{9 * time.Second, 9 * time.Second, []Entry{{"a", Count{6, 2}}, {"b", Count{2, 0}}}},
		{11 * time.Second, 6 * time.Second, []Entry{{"b", Count{2, 0}}, {"a", Count{1, 1}}}},
		{15 * time.Second, 5 * time.Second, nil},
	} {
		if got, span := w.Busiest(period, c.now, 10); !slices.Equal(got, c.want) || span != c.span {
			t.Errorf("at %v: %v over %v, want %v over %v", c.now, got, span, c.want, c.span)
		}
	}
	w.Add(period, 16*time.Second, "c", Count{1, 0}) // In the bucket that b was in.
	if got, _ := w.Busiest(period, 16*time.Second, 10); !slices.Equal(got, []Entry{{"c", Count{1, 0}}}) {
		t.Errorf("a reused bucket has %v", got)
	}
}

func TestCountsStayWithinTheirBoundAmongManyNames(t *testing.T) {
	for seed := range uint64(5) {
		random := rand.New(rand.NewPCG(seed, 0))
		names := rand.NewZipf(random, 1.05, 1, 1<<20)
		var w Window
		var total uint64
		exact := map[string]uint64{}
		for range 30_000 {
			name, calls := strconv.FormatUint(names.Uint64(), 10), 1+random.Uint64N(3)
			w.Add(period, 0, name, Count{Calls: calls})
			exact[name], total = exact[name]+calls, total+calls
		}
		entries, _ := w.Busiest(period, 0, len(exact))
		if len(entries) > Capacity || len(exact) < 4*Capacity {
			t.Fatalf("seed %d: %d of %d names are kept", seed, len(entries), len(exact))
		}
		counted := map[string]uint64{}
		for _, entry := range entries {
			counted[entry.Name] = entry.Calls
		}
		for name, want := range exact {
			if got := counted[name]; got > want || want-got > total/Capacity {
				t.Errorf("seed %d: %s has %d calls of %d, and is counted %d", seed, name, want, total, got)
			}
		}
	}
}
