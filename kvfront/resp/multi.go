package resp

import (
	"slices"
	"strings"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/kvfront/internal/keyspace"
	"github.com/chubby/chubby/kvfront/internal/tcp"
	"github.com/chubby/chubby/kvfront/internal/wire"
)

const (
	// maxQueued bounds the bytes of a transaction's commands. Each argument counts perArgument more.
	maxQueued   = 4 << 20
	perArgument = 32
)

// multi is a connection's MULTI and WATCH.
type multi struct {
	open bool
	// doomed says that a command could not be queued, and broken that WATCH failed.
	doomed, broken bool
	steps          []step
	queued         int
	// watched has each key's stamp at its first WATCH, by path.
	watched      map[string]keyspace.Stamp
	watchedBytes int
}

// refuse returns the error for a command that is not run, and dooms any transaction.
func (c *conn) refuse(reply wire.Reply) wire.Reply {
	c.multi.doomed = c.multi.open
	return reply
}

func (c *conn) enqueue(s step) wire.Reply {
	size := 0
	for _, arg := range s.args {
		size += len(arg) + perArgument
	}
	switch {
	case s.is(noMulti):
		return c.refuse(wire.Errorf("ERR Command not allowed inside a transaction: '%s' cannot be part of one commit", s.name))
	case c.multi.queued+size > maxQueued:
		return c.refuse(wire.Errorf("ERR a transaction's commands take at most %d MiB", maxQueued>>20))
	case !c.Reserve(size):
		return c.refuse(wire.Error("OOM " + tcp.ErrNoMemory.Error()))
	}
	c.multi.steps, c.multi.queued = append(c.multi.steps, step{s.command, slices.Clone(s.args)}), c.multi.queued+size
	return wire.Status("QUEUED")
}

func (c *conn) endMulti() {
	c.Release(c.multi.queued + c.multi.watchedBytes)
	c.multi = multi{}
}

func beginMulti(c *conn, _ []string) wire.Reply {
	if c.multi.open {
		return wire.Error("ERR MULTI calls can not be nested")
	}
	c.multi.open = true
	return wire.OK
}

func discard(c *conn, _ []string) wire.Reply {
	if !c.multi.open {
		return wire.Error("ERR DISCARD without MULTI")
	}
	c.endMulti()
	return wire.OK
}

func exec(c *conn, _ []string) wire.Reply {
	m, aborted := c.multi, wire.Reply{Kind: wire.KindNullArray}
	if !m.open {
		return wire.Error("ERR EXEC without MULTI")
	}
	defer c.endMulti()
	if m.doomed {
		return wire.Error("EXECABORT Transaction discarded because of previous errors.")
	} else if m.broken {
		return aborted
	}
	return c.atomically(m.steps, func() wire.Reply {
		// Reading them makes them conditions of the commit.
		for path, stamp := range m.watched {
			if c.tx.Stamp(path) != stamp {
				return aborted
			}
		}
		replies, size := make([]wire.Reply, len(m.steps)), 0
		for i := 0; i < len(replies) && c.tx.Err() == nil; i++ {
			replies[i] = m.steps[i].run(c, m.steps[i].args)
			if size += replies[i].Size(); size > maxReply {
				c.tx.Fail(api.Errorf(api.ErrTooLarge, "a transaction's replies take at most %d MiB", maxReply>>20))
			}
		}
		return wire.Array(replies...)
	})
}

func watch(c *conn, args []string) wire.Reply {
	if c.multi.open {
		return wire.Error("ERR WATCH inside MULTI is not allowed")
	}
	db, err := c.db()
	for i := 1; i < len(args) && err == nil; i++ {
		err = c.watchKey(db, args[i])
	}
	if err != nil {
		// A client that pipelines has sent its EXEC already, and that must not run unguarded.
		c.multi.broken = true
		return c.failure(err)
	}
	return wire.OK
}

func (c *conn) watchKey(db keyspace.DB, key string) error {
	var path string
	var stamp keyspace.Stamp
	err := db.Run(c.Call(), &c.tx, func() {
		path, _, _ = c.tx.Stat(key)
		stamp = c.tx.Stamp(key)
	})
	m := &c.multi
	switch _, known := m.watched[path]; {
	case err != nil || known:
		return err
	case len(m.watched) == keyspace.MaxKeys:
		return api.Errorf(api.ErrTooLarge, "a connection watches at most %d keys", keyspace.MaxKeys)
	case !c.Reserve(len(path)):
		return api.Errorf(api.ErrNoSpace, "%w", tcp.ErrNoMemory)
	case m.watched == nil:
		m.watched = map[string]keyspace.Stamp{}
	}
	m.watched[strings.Clone(path)], m.watchedBytes = stamp, m.watchedBytes+len(path)
	return nil
}

func unwatch(c *conn, _ []string) wire.Reply {
	if !c.multi.open {
		c.endMulti()
	}
	return wire.OK
}
