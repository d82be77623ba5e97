package core

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/chubby/chubby/internal/stream"
)

func TestWhenARoundStarts(t *testing.T) {
	for _, c := range []struct {
		name string
		// shared callers were in the last round, and waiting ones came during it.
		shared, waiting int
		// wants has the number of callers after each input.
		wants []int
		after time.Duration
	}{
		{name: "nobody waits", wants: []int{0}, after: linger},
		{name: "a lone caller", shared: 1, wants: []int{1}},
		{name: "a caller joins a lingering round", wants: []int{0, 1}},
		{name: "too few for a crowd", shared: crowd - 2, waiting: 1, wants: []int{1}},
		{name: "a crowd comes back", shared: crowd - 1, waiting: 1, wants: []int{1, crowd}},
		{name: "some of a crowd stay away", shared: crowd - 1, waiting: 1, wants: []int{1, crowd - 1}, after: gather},
		{name: "one of a crowd joins a lingering round", shared: crowd, wants: []int{0, 1}, after: gather},
	} {
		t.Run(c.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				r := round{due: stream.NewSignal()}
				r.want(true, c.shared)
				r.begin(c.shared)
				r.end(c.waiting)
				began := time.Now()
				for _, callers := range c.wants {
					r.want(callers > 0, callers)
				}
				<-r.due
				if got := time.Since(began); got != c.after {
					t.Errorf("it starts after %v, want %v", got, c.after)
				}
			})
		})
	}
}
