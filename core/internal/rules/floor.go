package rules

import "google.golang.org/protobuf/types/known/wrapperspb"

// floorKey is stored only in a cell that was restored from a backup.
const floorKey = "g"

func (m *Master) restoreFloor(_ string, floor *wrapperspb.UInt64Value) error {
	m.floor = floor.GetValue()
	return nil
}

// raise moves a generation on. The backup knows nothing of the nodes that were
// made after it, so in a restored cell even a new node starts above the floor.
func (m *Master) raise(generation *uint64) { *generation = max(*generation, m.floor) + 1 }
