package lease

import (
	"testing"
	"time"

	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/timers"
)

func TestAWithheldInvalidationHoldsUpOnlyItsOwnWriter(t *testing.T) {
	const length = 10 * time.Second
	table := NewTable(&timers.Queue{})
	s := table.Add("proxy", length, false, func() {})
	slow, quick := []Key{{Path: "/slow"}}, []Key{{Path: "/quick"}}
	slowWriter, quickWriter := &Writer{}, &Writer{}
	table.Cache(0, s, slow[0])
	table.Cache(0, s, quick[0])
	table.Clear(0, slowWriter, slow)
	table.Clear(0, quickWriter, quick)

	table.Acknowledge(s, &chubbyv1.Renewal{Acknowledged: 2, Withheld: []uint64{1}}, nil)
	table.Acknowledge(s, &chubbyv1.Renewal{}, nil) // An earlier renewal, which was delayed.
	if table.Ready() != quickWriter || table.Ready() != nil || !s.MayHold(slow[0]) {
		t.Fatal("the wrong writers may go on")
	}
	if whole, cut := s.Extend(length, length), s.Extend(length*3/2, length); whole != length || cut != length/2 {
		t.Errorf("the leases are %v and %v", whole, cut)
	}
	table.Acknowledge(s, &chubbyv1.Renewal{Acknowledged: 2}, nil)
	if table.Ready() != slowWriter || s.Extend(length*3/2, length) != length {
		t.Error("the invalidation is still withheld")
	}
}
