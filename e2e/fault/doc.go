// Package fault tests the guarantees on real processes while they are killed,
// paused, stalled and cut off from each other. docs/guarantees.md says which
// test checks what, and how to run TestRandomFaults for longer.
package fault
