package core

import (
	"time"

	"github.com/chubby/chubby/internal/stream"
)

const (
	// linger is how long a round that no caller waits for may wait for company. So a
	// lock's release shares a commit with the latest waiter, and does not queue
	// behind it; and thousands of renewals a second need few quorum rounds.
	linger = 5 * time.Millisecond
	// A round costs as much as many calls, and callers who have been answered
	// together come back one by one. So after a round that ends with a crowd
	// about, the next waits for as many, though no longer than gather.
	crowd  = 16
	gather = time.Millisecond
)

// round says when the next commit, or the next confirmation, starts. Its methods need the term's mutex.
type round struct {
	due stream.Signal
	// timer, unless it is nil, raises due. It was set to delay.
	timer *time.Timer
	delay time.Duration
	// sharing is the callers of the round under way, and expected those that the next waits for.
	sharing, expected int
}

func (r *round) want(awaited bool, callers int) {
	switch {
	case !awaited:
		r.raiseWithin(linger)
	case callers < r.expected:
		r.raiseWithin(gather)
	default:
		r.due.Raise()
	}
}

func (r *round) raiseWithin(delay time.Duration) {
	if r.timer == nil || delay < r.delay {
		r.stopTimer()
		r.timer, r.delay = time.AfterFunc(delay, r.due.Raise), delay
	}
}

func (r *round) stopTimer() {
	if r.timer != nil {
		r.timer.Stop()
		r.timer = nil
	}
}

func (r *round) begin(callers int) {
	r.stopTimer()
	select {
	case <-r.due: // It was raised again for this round, and would cut short the wait for the next.
	default:
	}
	r.sharing, r.expected = callers, 0
}

// end is told how many callers wait for the next round already.
func (r *round) end(waiting int) {
	if about := r.sharing + waiting; about >= crowd {
		r.expected = about
	}
}
