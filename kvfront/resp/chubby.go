package resp

import (
	"cmp"
	"context"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/kvfront/internal/keyspace"
	"github.com/chubby/chubby/kvfront/internal/wire"
)

const maxLockWait = 24 * time.Hour

type lockOptions struct {
	shared      bool
	wait, delay time.Duration
}

// parseLockOptions parses [SHARED] [WAIT ms] [DELAY ms], and returns OK or an error.
func parseLockOptions(args []string) (lockOptions, wire.Reply) {
	o := lockOptions{delay: api.DefaultLockDelay}
	for i := 0; i < len(args); i++ {
		name, setting, most := "WAIT", &o.wait, maxLockWait
		switch {
		case is(args[i], "shared"):
			o.shared = true
			continue
		case is(args[i], "delay") && i+1 < len(args):
			name, setting, most = "DELAY", &o.delay, api.MaxLockDelay
		case !is(args[i], "wait") || i+1 == len(args):
			return o, errSyntax
		}
		i++
		n, ok := parseInteger(args[i])
		if !ok || n < 0 || n > most.Milliseconds() {
			return o, wire.Errorf("ERR %s takes a number of milliseconds from 0 to %d", name, most.Milliseconds())
		}
		*setting = time.Duration(n) * time.Millisecond
	}
	return o, wire.OK
}

func lock(c *conn, args []string) wire.Reply {
	options, reply := parseLockOptions(args[2:])
	if reply.Failed() {
		return reply
	}
	if c.server.locks.full(c) {
		return c.failure(api.Errorf(api.ErrOverLimit, "a connection holds at most %d locks", maxHoldsPerConnection))
	}
	db, err := c.db()
	if err != nil {
		return c.failure(err)
	}
	for until := time.Now().Add(options.wait); ; c.EndCall() {
		handle, err := db.Open(c.Call(), args[1], cmp.Or(options.delay, client.NoLockDelay))
		if err != nil {
			return c.failure(err)
		}
		sequencer, err := c.acquire(handle, client.LockOptions{Shared: options.shared}, until)
		if err == nil {
			c.server.locks.add(c, sequencer, hold{handle, c.credentials(), options.delay})
			return wire.Bulk(string(sequencer))
		}
		closeHandle(handle)
		switch kind := api.KindOf(err); {
		case kind == api.ErrBusy:
			return wire.Null
		case kind != api.ErrStaleHandle:
			return c.failure(err)
		case time.Now().After(until): // The key was deleted meanwhile.
			return wire.Null
		}
	}
}

// acquire fails with api.ErrBusy if the lock is not to be had by the given time.
func (c *conn) acquire(handle client.Handle, options client.LockOptions, until time.Time) (api.Sequencer, error) {
	// Trying first means that a short wait cannot run out before the cell has been asked.
	sequencer, err := handle.TryAcquire(c.Call(), options)
	if api.KindOf(err) != api.ErrBusy || time.Now().After(until) || c.Flush() != nil {
		return sequencer, err
	}
	connected, stop := c.WhileConnected()
	defer stop()
	ctx, cancel := context.WithDeadline(connected, until)
	defer cancel()
	c.mu.Unlock()
	defer c.mu.Lock()
	if sequencer, err = handle.Acquire(ctx, options); err != nil && ctx.Err() != nil && connected.Err() == nil {
		err = api.ErrBusy
	}
	return sequencer, err
}

func unlock(c *conn, args []string) wire.Reply {
	sequencer := api.Sequencer(args[1])
	if _, err := sequencer.Hold(); err != nil {
		return c.failure(err)
	}
	handle, ok := c.server.locks.take(sequencer, c.credentials())
	if !ok {
		return wire.Integer(0)
	}
	defer closeHandle(handle)
	// The cell lets a holder release even a deleted node's lock, but the client should learn that it had lost it.
	if lasts := check(c, args); !lasts.Failed() && lasts.Number == 0 {
		return lasts
	}
	err := handle.Release(c.Call())
	if kind := api.KindOf(err); kind == api.ErrNotHeld || kind == api.ErrStaleHandle || kind == api.ErrSessionExpired {
		return wire.Integer(0)
	} else if err != nil {
		return c.failure(api.Errorf(api.ErrOutcomeUnknown, "the lock is being released, and may not be free yet: %s", err.Error()))
	}
	return wire.Integer(1)
}

func check(c *conn, args []string) wire.Reply {
	caller, err := c.caller()
	if err != nil {
		return c.failure(err)
	}
	valid, err := caller.CheckSequencer(c.Call(), api.Sequencer(args[1]))
	if err != nil {
		return c.failure(err)
	}
	return wire.Bit(valid)
}

// stat gives the value with the fence, so that a holder can see that the fence is its own.
func stat(c *conn, args []string) wire.Reply {
	path, s, written := c.tx.Stat(args[1])
	v, value := c.tx.Get(args[1]), wire.Null
	switch {
	case written:
		return wire.Error("ERR CHUBBY.STAT cannot follow a write of its key in one transaction or script")
	case !v.Exists():
		return wire.Null
	case v.Type == keyspace.String:
		value = wire.Bulk(v.Data)
	}
	return wire.Map(
		wire.Bulk("fence"), wire.Integer(s.Instance),
		wire.Bulk("value"), value,
		wire.Bulk("version"), wire.Integer(s.Version),
		wire.Bulk("generation"), wire.Integer(s.ContentGeneration),
		wire.Bulk("path"), wire.Bulk(path),
		wire.Bulk("lock"), wire.Bulk(s.Lock.String()),
		wire.Bulk("holders"), wire.Integer(s.Holders),
	)
}
