package timers

import (
	"cmp"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"
)

func TestTimersFireByDeadlineAndThenInTheOrderSet(t *testing.T) {
	type deadline struct {
		timer int
		at    time.Duration
	}
	rapid.Check(t, func(t *rapid.T) {
		var q Queue
		var timers [6]Timer
		var pending []deadline // in the order in which they must fire
		var fired []int
		which, times := rapid.IntRange(0, len(timers)-1), rapid.Int64Range(-2, 8)
		forget := func(i int) { pending = slices.DeleteFunc(pending, func(d deadline) bool { return d.timer == i }) }
		t.Repeat(map[string]func(*rapid.T){
			"set": func(t *rapid.T) {
				i, at := which.Draw(t, "timer"), time.Duration(times.Draw(t, "at"))
				q.Set(&timers[i], at, func() { fired = append(fired, i) })
				forget(i)
				pending = append(pending, deadline{i, at})
				slices.SortStableFunc(pending, func(a, b deadline) int { return cmp.Compare(a.at, b.at) })
			},
			"stop": func(t *rapid.T) {
				i := which.Draw(t, "timer")
				q.Stop(&timers[i])
				forget(i)
			},
			"fire": func(t *rapid.T) {
				now := time.Duration(times.Draw(t, "now"))
				var want []int
				for ; len(pending) > 0 && pending[0].at <= now; pending = pending[1:] {
					want = append(want, pending[0].timer)
				}
				fired = nil
				if q.Fire(now); !slices.Equal(fired, want) {
					t.Fatalf("timers %v fired, and %v should have", fired, want)
				}
			},
			"": func(t *rapid.T) {
				if at, set := q.Next(); set != (len(pending) > 0) || set && at != pending[0].at {
					t.Fatalf("Next gives %v, %t, with %v pending", at, set, pending)
				}
			},
		})
	})
}

func TestATimerMaySetAndStopTimersAsItFires(t *testing.T) {
	var q Queue
	var again, stopped Timer
	var fired []string
	q.Set(&stopped, 2, func() { fired = append(fired, "stopped") })
	q.Set(&again, 1, func() {
		q.Stop(&stopped)
		q.Set(&again, 3, func() {
			fired = append(fired, "again")
			q.Set(&again, 4, func() { fired = append(fired, "too soon") })
		})
	})
	q.Fire(3)
	if at, _ := q.Next(); at != 4 || !slices.Equal(fired, []string{"again"}) {
		t.Errorf("%q fired, and the next deadline is %d", fired, at)
	}
}
