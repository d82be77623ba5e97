package main

import "testing"

func TestOnlySmallHeapsGetMoreHeadroom(t *testing.T) {
	for live, want := range map[uint64]int{0: 800, 4 << 20: 800, 10 << 20: 300, 17 << 20: 100, 8 << 30: 100} {
		if got := gcPercent(live); got != want {
			t.Errorf("with %d bytes live, GOGC is %d, want %d", live, got, want)
		}
	}
}
