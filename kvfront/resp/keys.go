package resp

import (
	"strconv"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/kvfront/internal/glob"
	"github.com/chubby/chubby/kvfront/internal/keyspace"
	"github.com/chubby/chubby/kvfront/internal/wire"
)

const (
	// maxReply bounds the memory of the replies of KEYS and EXEC.
	maxReply = 64 << 20
	// defaultScanCount is more than Redis's 10, since each call goes to the master.
	defaultScanCount = 100
)

var errLongPattern = wire.Errorf("ERR a pattern has at most %d bytes", glob.MaxPattern)

func del(c *conn, args []string) wire.Reply { return countKeys(args[1:], c.tx.Delete) }

func exists(c *conn, args []string) wire.Reply {
	return countKeys(args[1:], func(key string) bool { return c.tx.Get(key).Exists() })
}

func countKeys(keys []string, counts func(string) bool) wire.Reply {
	n := 0
	for _, key := range keys {
		if counts(key) {
			n++
		}
	}
	return wire.Integer(n)
}

func typeOf(c *conn, args []string) wire.Reply { return wire.Status(c.tx.Get(args[1]).Type.String()) }

type scanOptions struct {
	cursor        uint64
	count         int
	pattern, kind string
}

// parseScan parses a cursor and the options after it, and returns OK or an error.
func parseScan(args []string, typed bool) (scanOptions, wire.Reply) {
	cursor, err := strconv.ParseUint(args[0], 10, 64)
	o := scanOptions{cursor: cursor, count: defaultScanCount, pattern: "*"}
	if err != nil {
		return o, wire.Error("ERR invalid cursor")
	}
	for args = args[1:]; len(args) > 0; args = args[2:] {
		switch {
		case len(args) == 1:
			return o, errSyntax
		case is(args[0], "count"):
			n, ok := parseInteger(args[1])
			if !ok {
				return o, errNotInteger
			} else if n < 1 {
				return o, errSyntax
			}
			o.count = int(min(n, api.MaxPageSize))
		case is(args[0], "match"):
			if o.pattern = args[1]; len(o.pattern) > glob.MaxPattern {
				return o, errLongPattern
			}
		case is(args[0], "type") && typed:
			o.kind = args[1]
		default:
			return o, errSyntax
		}
	}
	return o, wire.OK
}

func scan(c *conn, args []string) wire.Reply {
	options, reply := parseScan(args[1:], true)
	if reply.Failed() {
		return reply
	}
	db, err := c.db()
	if err != nil {
		return c.failure(err)
	}
	page, next, err := db.Scan(c.Call(), options.cursor, options.count)
	if err != nil {
		return c.failure(err)
	}
	var found []wire.Reply
	for _, key := range page {
		wanted := glob.Match(options.pattern, key)
		if wanted && options.kind != "" {
			err := db.Run(c.Call(), &c.tx, func() { wanted = is(options.kind, c.tx.Get(key).Type.String()) })
			if err != nil && api.KindOf(err) != api.ErrPermission {
				return c.failure(err)
			}
		}
		if wanted {
			found = append(found, wire.Bulk(key))
		}
	}
	return wire.Array(wire.Bulk(strconv.FormatUint(next, 10)), wire.Array(found...))
}

func keys(c *conn, args []string) wire.Reply {
	if len(args[1]) > glob.MaxPattern {
		return errLongPattern
	}
	db, err := c.db()
	if err != nil {
		return c.failure(err)
	}
	found, size := wire.Array(), 0
	err = db.Each(c.Call(), func(key string) error {
		if glob.Match(args[1], key) {
			found.Items, size = append(found.Items, wire.Bulk(key)), size+wire.Bulk(key).Size()
		}
		if size > maxReply {
			return api.Errorf(api.ErrTooLarge, "the keys take more than %d MiB; use SCAN", maxReply>>20)
		}
		return nil
	})
	if err != nil {
		return c.failure(err)
	}
	return found
}

func dbSize(c *conn, _ []string) wire.Reply {
	db, err := c.db()
	if err != nil {
		return c.failure(err)
	}
	size, err := db.Size(c.Call())
	if err != nil {
		return c.failure(err)
	}
	return wire.Integer(size)
}

func flushDB(c *conn, args []string) wire.Reply  { return c.flush(args, c.database, c.database) }
func flushAll(c *conn, args []string) wire.Reply { return c.flush(args, 0, keyspace.Databases-1) }

func isFlushMode(args []string) bool {
	return len(args) == 0 || len(args) == 1 && (is(args[0], "sync") || is(args[0], "async"))
}

func (c *conn) flush(args []string, first, last int) wire.Reply {
	if !isFlushMode(args[1:]) {
		return errSyntax
	}
	caller, err := c.caller()
	for number := first; number <= last && err == nil; number++ {
		if err = c.server.store.DB(caller, number).Flush(c.Call()); err != nil && number > first {
			err = api.Errorf(api.ErrOutcomeUnknown, "only the databases before %d were emptied: %s", number, err.Error())
		}
	}
	if err != nil {
		return c.failure(err)
	}
	return wire.OK
}
