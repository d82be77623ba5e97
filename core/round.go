package core

import (
	"time"

	"github.com/chubby/chubby/internal/stream"
)

// linger is how long a round that no caller waits for may wait for company. So a
// lock's release shares a commit with the latest waiter, and does not queue
// behind it; and thousands of renewals a second need few quorum rounds.
const linger = 5 * time.Millisecond

// round says when the next commit, or the next confirmation, starts. Its methods need the term's mutex.
type round struct {
	due       stream.Signal
	lingering *time.Timer
}

func (r *round) want(awaited bool) {
	if awaited {
		r.due.Raise()
	} else if r.lingering == nil {
		r.lingering = time.AfterFunc(linger, r.due.Raise)
	}
}

func (r *round) begin() {
	if r.lingering != nil {
		r.lingering.Stop()
		r.lingering = nil
	}
}
