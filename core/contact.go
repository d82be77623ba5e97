package core

import (
	"context"
	"sync/atomic"
	"time"
)

// contactEvery bounds how much longer than the truth a fail-over is measured to be.
const contactEvery = 250 * time.Millisecond

// contact is when this replica last knew the cell to have a master. Raft's own
// view would leave out the time that it takes to miss one.
type contact struct{ at atomic.Pointer[time.Time] }

// silence returns how long ago that was, or 0 if it never has.
func (c *contact) silence() time.Duration {
	if at := c.at.Load(); at != nil {
		return time.Since(*at)
	}
	return 0
}

func (r *Replica) watchContact(ctx context.Context) {
	every(ctx, contactEvery, func() {
		asked := time.Now()
		if t := r.term.Load(); t != nil && !t.cutOff.Load() || t == nil && r.store.FollowsMaster(ctx) {
			r.contact.at.Store(&asked)
		}
	})
}
