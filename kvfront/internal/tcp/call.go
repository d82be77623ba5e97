package tcp

import (
	"context"
	"sync"
	"sync/atomic"
	"time"
)

// call is a context with a timeout that starts when it is first asked anything.
// A command that is answered from the cache never asks, and so needs no timer.
type call struct {
	parent  context.Context
	timeout time.Duration

	once    sync.Once
	started atomic.Bool
	timed   context.Context
	cancel  context.CancelFunc
}

func (c *call) start() context.Context {
	c.once.Do(func() {
		c.timed, c.cancel = context.WithTimeout(c.parent, c.timeout)
		c.started.Store(true)
	})
	return c.timed
}

func (c *call) Deadline() (time.Time, bool) { return c.start().Deadline() }
func (c *call) Done() <-chan struct{}       { return c.start().Done() }
func (c *call) Err() error                  { return c.start().Err() }
func (c *call) Value(key any) any           { return c.start().Value(key) }

// Call returns the context of the current command, which lasts for Limits.Call or until EndCall.
func (c *Conn) Call() context.Context {
	if c.call == nil {
		c.call = &call{parent: c.calls, timeout: c.server.config.Limits.Call}
	}
	return c.call
}

// EndCall ends the current command's context.
func (c *Conn) EndCall() {
	if c.call != nil && c.call.started.Load() {
		c.call.cancel()
		c.call = nil
	}
}

// Count counts a command.
func (c *Conn) Count() { c.server.commands.Add(1) }
