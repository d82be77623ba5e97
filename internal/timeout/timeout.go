// Package timeout bounds a converter's wait for the cell at no cost to the
// requests that its cache answers.
package timeout

import (
	"context"
	"sync"
	"sync/atomic"
	"time"
)

// Lazy is a context with a timeout that starts when it is first asked anything.
// A read from the cache never asks, and so needs no timer.
type Lazy struct {
	parent context.Context
	length time.Duration

	once           sync.Once
	started, ended atomic.Bool
	timed          context.Context
	cancel         context.CancelFunc
}

// New returns a context that needs Cancel if it has started.
func New(parent context.Context, length time.Duration) *Lazy {
	return &Lazy{parent: parent, length: length}
}

func (l *Lazy) start() context.Context {
	l.once.Do(func() {
		l.timed, l.cancel = context.WithTimeout(l.parent, l.length)
		if l.started.Store(true); l.ended.Load() {
			l.cancel()
		}
	})
	return l.timed
}

// Started reports whether the time is running.
func (l *Lazy) Started() bool { return l.started.Load() }

// Cancel ends the context, whether or not it has started.
func (l *Lazy) Cancel() {
	if l.ended.Store(true); l.started.Load() {
		l.cancel()
	}
}

// Deadline implements context.Context.
func (l *Lazy) Deadline() (time.Time, bool) { return l.start().Deadline() }

// Done implements context.Context.
func (l *Lazy) Done() <-chan struct{} { return l.start().Done() }

// Err implements context.Context.
func (l *Lazy) Err() error { return l.start().Err() }

// Value implements context.Context.
func (l *Lazy) Value(key any) any { return l.start().Value(key) }
