// Package tally finds the busiest names of a recent period, in bounded memory.
// It is told the time, and does no locking.
package tally

import (
	"cmp"
	"slices"
	"time"
)

// Capacity is the most names that a bucket keeps. Past it, a name's count may
// be too low, by no more than the bucket's total divided by Capacity.
const Capacity = 1024

// Period is the current bucket and those before it. A Window is always given the same one.
type Period struct {
	Width   time.Duration
	Buckets int
}

// Count is some calls, of which Changes changed something.
type Count struct{ Calls, Changes uint64 }

// Entry is a name and its count.
type Entry struct {
	Name string
	Count
}

// Window counts names. The zero Window is empty, and starts at time zero.
type Window struct{ buckets []bucket }

// bucket is a Misra-Gries summary: when it is full, a newcomer and every kept
// name lose the same weight, and those left with none are dropped.
type bucket struct {
	number int
	names  map[string]*counter
}

type counter struct {
	Count
	weight uint64
}

// Add counts calls for a name.
func (w *Window) Add(p Period, now time.Duration, name string, count Count) {
	if w.buckets == nil {
		w.buckets = make([]bucket, p.Buckets)
	}
	number := int(now / p.Width)
	b := &w.buckets[number%p.Buckets]
	if b.number != number || b.names == nil {
		*b = bucket{number, map[string]*counter{}}
	}
	c := b.names[name]
	if c == nil {
		c = &counter{}
		b.names[name] = c
	}
	c.Calls, c.Changes, c.weight = c.Calls+count.Calls, c.Changes+count.Changes, c.weight+count.Calls
	if len(b.names) > Capacity {
		b.thin()
	}
}

func (b *bucket) thin() {
	least := ^uint64(0)
	for _, c := range b.names {
		least = min(least, c.weight)
	}
	for name, c := range b.names {
		if c.weight -= least; c.weight == 0 {
			delete(b.names, name)
		}
	}
}

// Busiest returns at most n names, busiest first, and the time that they were counted over.
func (w *Window) Busiest(p Period, now time.Duration, n int) ([]Entry, time.Duration) {
	first := max(0, int(now/p.Width)-p.Buckets+1)
	sums := map[string]Count{}
	for _, b := range w.buckets {
		if b.number < first {
			continue
		}
		for name, c := range b.names {
			sums[name] = Count{sums[name].Calls + c.Calls, sums[name].Changes + c.Changes}
		}
	}
	entries := make([]Entry, 0, len(sums))
	for name, count := range sums {
		entries = append(entries, Entry{name, count})
	}
	slices.SortFunc(entries, func(a, b Entry) int { return cmp.Or(cmp.Compare(b.Calls, a.Calls), cmp.Compare(a.Name, b.Name)) })
	return entries[:min(n, len(entries))], now - time.Duration(first)*p.Width
}
