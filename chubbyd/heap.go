package main

import (
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

// minHeadroom is the garbage that may gather between collections, however small
// the heap. With Go's default, a busy server with little data collects dozens of times a second.
const minHeadroom = 32 << 20

// gcPercent returns the GOGC that gives minHeadroom, in steps so that it seldom changes.
func gcPercent(live uint64) int {
	const goMinHeap = 4 << 20 // Go scales this by GOGC too.
	return 100 * int(max(1, minHeadroom/max(live, goMinHeap)))
}

// keepHeadroom sets GOGC now, and again after each collection. GOMEMLIMIT still applies.
func keepHeadroom(current int) {
	samples := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/scan/stack:bytes"}}
	metrics.Read(samples)
	percent := gcPercent(samples[0].Value.Uint64() + samples[1].Value.Uint64())
	if percent != current {
		debug.SetGCPercent(percent)
	}
	runtime.AddCleanup(new(*byte), keepHeadroom, percent)
}
