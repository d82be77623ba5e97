package tcp

import (
	"context"

	"github.com/chubby/chubby/internal/timeout"
)

// Call returns the context of the current command, which lasts for Limits.Call or until EndCall.
func (c *Conn) Call() context.Context {
	if c.call == nil {
		c.call = timeout.New(c.calls, c.server.config.Limits.Call)
	}
	return c.call
}

// EndCall ends the current command's context.
func (c *Conn) EndCall() {
	if c.call != nil && c.call.Started() {
		c.call.Cancel()
		c.call = nil
	}
}

// Count counts a command.
func (c *Conn) Count() { c.server.commands.Add(1) }
