package resp

import (
	"math/big"
	"slices"
	"strconv"

	"github.com/chubby/chubby/kvfront/internal/glob"
	"github.com/chubby/chubby/kvfront/internal/keyspace"
	"github.com/chubby/chubby/kvfront/internal/wire"
)

// hash is a hash's fields, in the order in which they were added. It is one file, and so is small.
type hash struct {
	fields  []string
	values  map[string]string
	changed bool
}

func (h *hash) set(field, value string) (added bool) {
	_, known := h.values[field]
	if !known {
		h.fields = append(h.fields, field)
	}
	h.values[field], h.changed = value, true
	return !known
}

func (h *hash) has(field string) bool {
	_, known := h.values[field]
	return known
}

// pairs returns the fields that fit a pattern, each followed by its value.
func (h *hash) pairs(pattern string) (pairs []string) {
	for _, field := range h.fields {
		if pattern == "*" || glob.Match(pattern, field) {
			pairs = append(pairs, field, h.values[field])
		}
	}
	return pairs
}

// onHash makes a command of a function that reads or changes the hash at args[1].
func onHash(run func(h *hash, args []string) wire.Reply) handler {
	return func(c *conn, args []string) wire.Reply {
		v := c.tx.Get(args[1])
		if v.Exists() && v.Type != keyspace.Hash {
			if reply := run(&hash{values: map[string]string{}}, args); reply.Failed() { // A bad argument is told first.
				return reply
			}
			return errWrongType
		}
		pairs, _ := keyspace.Split(v.Data)
		h := &hash{values: make(map[string]string, len(pairs)/2)}
		for pair := range slices.Chunk(pairs, 2) {
			h.set(pair[0], pair[1])
		}
		h.changed = false
		reply := run(h, args)
		if h.changed && len(h.fields) == 0 {
			c.tx.Delete(args[1])
		} else if h.changed {
			v.Type, v.Data = keyspace.Hash, keyspace.Join(h.pairs("*"))
			c.tx.Put(args[1], v)
		}
		return reply
	}
}

func hSet(h *hash, args []string) wire.Reply {
	if len(args)%2 != 0 {
		return wrongArity(args[0])
	}
	before := len(h.fields)
	for pair := range slices.Chunk(args[2:], 2) {
		h.set(pair[0], pair[1])
	}
	return wire.Integer(len(h.fields) - before)
}

func hMSet(h *hash, args []string) wire.Reply {
	if reply := hSet(h, args); reply.Failed() {
		return reply
	}
	return wire.OK
}

func hSetNX(h *hash, args []string) wire.Reply {
	return wire.Bit(!h.has(args[2]) && h.set(args[2], args[3]))
}

func hDel(h *hash, args []string) wire.Reply {
	for _, field := range args[2:] {
		delete(h.values, field)
	}
	deleted := len(h.fields) - len(h.values)
	h.fields, h.changed = slices.DeleteFunc(h.fields, func(field string) bool { return !h.has(field) }), deleted > 0
	return wire.Integer(deleted)
}

func hIncrBy(h *hash, args []string) wire.Reply {
	by, ok := parseInteger(args[3])
	if !ok {
		return errNotInteger
	}
	n, ok := parseInteger(h.values[args[2]])
	if h.has(args[2]) && !ok {
		return wire.Error("ERR hash value is not an integer")
	}
	if n, ok = addIntegers(n, by); !ok {
		return errOverflow
	}
	h.set(args[2], strconv.FormatInt(n, 10))
	return wire.Integer(n)
}

func hIncrByFloat(h *hash, args []string) wire.Reply {
	old, by := new(big.Float), parseFloat(args[3])
	if h.has(args[2]) {
		old = parseFloat(h.values[args[2]])
	}
	switch {
	case by == nil:
		return errNotFloat
	case by.IsInf():
		return wire.Error("ERR value is NaN or Infinity")
	case old == nil:
		return wire.Error("ERR hash value is not a float")
	}
	sum := addFloats(old, by)
	if !sum.Failed() {
		h.set(args[2], sum.Text)
	}
	return sum
}

func hGet(h *hash, args []string) wire.Reply { return hMGet(h, args).Items[0] }

func hMGet(h *hash, args []string) wire.Reply {
	items := make([]wire.Reply, len(args)-2)
	for i, field := range args[2:] {
		if h.has(field) {
			items[i] = wire.Bulk(h.values[field])
		}
	}
	return wire.Array(items...)
}

func hExists(h *hash, args []string) wire.Reply { return wire.Bit(h.has(args[2])) }
func hStrLen(h *hash, args []string) wire.Reply { return wire.Integer(len(h.values[args[2]])) }
func hLen(h *hash, _ []string) wire.Reply       { return wire.Integer(len(h.fields)) }
func hKeys(h *hash, _ []string) wire.Reply      { return wire.Array(wire.Bulks(h.fields...)...) }
func hVals(h *hash, args []string) wire.Reply   { return hMGet(h, slices.Concat(args, h.fields)) }
func hGetAll(h *hash, _ []string) wire.Reply    { return wire.Map(wire.Bulks(h.pairs("*")...)...) }

// hScan gives the whole hash at once, as Redis does a small one.
func hScan(h *hash, args []string) wire.Reply {
	options, reply := parseScan(args[2:], false)
	if reply.Failed() {
		return reply
	}
	return wire.Array(wire.Bulk("0"), wire.Array(wire.Bulks(h.pairs(options.pattern)...)...))
}
