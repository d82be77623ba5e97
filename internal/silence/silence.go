// Package silence times a peer's silence without blaming it for our own stalls.
//
// A process that is paused or short of CPU hears nothing either, and to
// reconnect would only add to the load. So the second half of the time counts in
// short steps, each behind whatever else is ready to run, and one long delay is
// one step. No lease may depend on such a timer.
package silence

import (
	"runtime"
	"sync"
	"time"
)

const steps = 8

// Timer calls a function when a peer has been silent for too long. It is safe for concurrent use.
type Timer struct {
	silent func()

	mu    sync.Mutex
	timer *time.Timer
	step  time.Duration
	// left is the steps to go, or negative if the timer is stopped.
	left int
}

// After calls silent after d, unless the timer is reset or stopped first.
func After(d time.Duration, silent func()) *Timer {
	t := &Timer{silent: silent, step: d / 2 / steps, left: steps}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.timer = time.AfterFunc(d/2, t.tick)
	return t
}

// Reset says that the peer has been heard, and gives it d from now.
func (t *Timer) Reset(d time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.step, t.left = d/2/steps, steps
	t.timer.Reset(d / 2)
}

// Stop stops the timer until the next Reset.
func (t *Timer) Stop() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.left = -1
	t.timer.Stop()
}

func (t *Timer) tick() {
	runtime.Gosched()
	t.mu.Lock()
	over := t.left == 0
	if t.left--; t.left >= 0 {
		t.timer.Reset(t.step)
	}
	t.mu.Unlock()
	if over {
		t.silent()
	}
}
