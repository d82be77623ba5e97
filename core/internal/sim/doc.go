// Package sim is a seeded simulation of a cell and its clients. It has only tests.
//
// The master's rules, the client's view of its lease and the client's cache are
// the real ones. The store, the network, the clocks and the programs around the
// rules are simulated, on one goroutine and in simulated time, so a seed always
// gives the same run. A run is a storm of faults and then a calm, in which
// everything must finish.
//
// What clients see is judged against a ledger of what the store has made
// durable, and never against the master's memory.
//
//	go test ./core/internal/sim -v                                  # prints what happened, in totals
//	go test ./core/internal/sim -sim.runs 1000000 -timeout 0        # more seeds
//	go test ./core/internal/sim -run Simulation -v -sim.seed 1234   # one seed, step by step
package sim
