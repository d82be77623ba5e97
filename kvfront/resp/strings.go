package resp

import (
	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/kvfront/internal/keyspace"
	"github.com/chubby/chubby/kvfront/internal/wire"
)

func stringReply(v keyspace.Value) wire.Reply {
	switch v.Type {
	case keyspace.String:
		return wire.Bulk(v.Data)
	case keyspace.None:
		return wire.Null
	default:
		return errWrongType
	}
}

// getString returns a key's value, unless it exists and is no string.
func (c *conn) getString(key string) (v keyspace.Value, ok bool) {
	v = c.tx.Get(key)
	return v, v.Type == keyspace.String || v.Type == keyspace.None
}

// replace gives a key new data, and keeps the expiry and flags of its old value.
func (c *conn) replace(key string, old keyspace.Value, data string) {
	old.Type, old.Data = keyspace.String, data
	c.tx.Put(key, old)
}

func get(c *conn, args []string) wire.Reply { return stringReply(c.tx.Get(args[1])) }

// getAlone is get outside MULTI and scripts.
func (c *conn) getAlone(key string) wire.Reply {
	db, err := c.db()
	if err != nil {
		return c.failure(err)
	}
	v, err := db.Get(c.Call(), key)
	if err != nil {
		return c.failure(err)
	}
	return stringReply(v)
}

func getDel(c *conn, args []string) wire.Reply {
	reply := get(c, args)
	if !reply.Failed() {
		c.tx.Delete(args[1])
	}
	return reply
}

func mGet(c *conn, args []string) wire.Reply {
	items := make([]wire.Reply, len(args)-1)
	for i, key := range args[1:] {
		if v := c.tx.Get(key); v.Type == keyspace.String {
			items[i] = wire.Bulk(v.Data)
		}
	}
	return wire.Array(items...)
}

func strLen(c *conn, args []string) wire.Reply {
	v, ok := c.getString(args[1])
	if !ok {
		return errWrongType
	}
	return wire.Integer(len(v.Data))
}

func appendTo(c *conn, args []string) wire.Reply {
	v, ok := c.getString(args[1])
	if !ok {
		return errWrongType
	}
	c.replace(args[1], v, v.Data+args[2])
	return wire.Integer(len(v.Data) + len(args[2]))
}

func getRange(c *conn, args []string) wire.Reply {
	first, firstOK := parseInteger(args[2])
	last, lastOK := parseInteger(args[3])
	if !firstOK || !lastOK {
		return errNotInteger
	}
	v, ok := c.getString(args[1])
	if !ok {
		return errWrongType
	}
	size := int64(len(v.Data))
	offset := func(position int64) int64 {
		if position < 0 {
			return max(0, size+position)
		}
		return position
	}
	from, to := offset(first), min(offset(last), size-1)
	if from > to || first < 0 && last < first {
		return wire.Bulk("")
	}
	return wire.Bulk(v.Data[from : to+1])
}

func setRange(c *conn, args []string) wire.Reply {
	offset, ok := parseInteger(args[2])
	if !ok {
		return errNotInteger
	} else if offset < 0 {
		return wire.Error("ERR offset is out of range")
	}
	v, ok := c.getString(args[1])
	switch {
	case !ok:
		return errWrongType
	case args[3] == "":
		return wire.Integer(len(v.Data))
	case offset > api.MaxFileSize:
		c.tx.Fail(keyspace.TooLarge(offset))
		return wire.Null
	}
	data := make([]byte, max(len(v.Data), int(offset)+len(args[3])))
	copy(data, v.Data)
	copy(data[offset:], args[3])
	c.replace(args[1], v, string(data))
	return wire.Integer(len(data))
}
