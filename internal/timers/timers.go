// Package timers orders deadlines for state machines that are told the time.
package timers

import (
	"container/heap"
	"time"
)

// Timer is one deadline. The zero Timer is stopped.
type Timer struct {
	at    time.Duration
	order uint64
	fire  func()
	// place is one more than the index in the heap, so that zero means stopped.
	place int
}

// At returns the time that t was last set to.
func (t *Timer) At() time.Duration { return t.at }

// Queue fires timers by deadline and, among equals, in the order they were set.
// The zero Queue is empty.
type Queue struct {
	heap timerHeap
	sets uint64
}

// Set makes t call fire at the given time, in place of whatever it was set to.
func (q *Queue) Set(t *Timer, at time.Duration, fire func()) {
	q.Stop(t)
	q.sets++
	t.at, t.order, t.fire = at, q.sets, fire
	heap.Push(&q.heap, t)
}

// Stop keeps t from firing.
func (q *Queue) Stop(t *Timer) {
	if t.place != 0 {
		heap.Remove(&q.heap, t.place-1)
	}
}

// Next returns the earliest deadline, if there is one.
func (q *Queue) Next() (time.Duration, bool) {
	if len(q.heap) == 0 {
		return 0, false
	}
	return q.heap[0].at, true
}

// Fire runs every timer that is due at now.
func (q *Queue) Fire(now time.Duration) {
	for len(q.heap) > 0 && q.heap[0].at <= now {
		t := q.heap[0]
		q.Stop(t)
		t.fire()
	}
}

type timerHeap []*Timer

func (h timerHeap) Len() int { return len(h) }

func (h timerHeap) Less(i, j int) bool {
	return h[i].at < h[j].at || h[i].at == h[j].at && h[i].order < h[j].order
}

func (h timerHeap) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].place, h[j].place = i+1, j+1
}

func (h *timerHeap) Push(x any) {
	if t, ok := x.(*Timer); ok {
		*h = append(*h, t)
		t.place = len(*h)
	}
}

func (h *timerHeap) Pop() any {
	last := len(*h) - 1
	t := (*h)[last]
	(*h)[last], *h = nil, (*h)[:last]
	t.place = 0
	return t
}
