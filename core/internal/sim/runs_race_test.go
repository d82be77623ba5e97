//go:build race

package sim

// The simulation has one goroutine, so the race detector only slows it.
const defaultRuns = 200
