package memcache

import (
	"errors"
	"strconv"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/kvfront/internal/keyspace"
)

const (
	// storeWords follow the name of a storage command: key, flags, expiry and length.
	storeWords = 4
	// maxSkipped is the longest refused value that is read past. A longer one ends the connection.
	maxSkipped = 128 << 20
	// longestRelative is the largest expiry that counts from now. A larger one is a Unix time.
	longestRelative = int64(30 * 24 * time.Hour / time.Second)

	errTooLarge = "SERVER_ERROR object too large for cache"
)

func parseExpiry(word string) (keyspace.Expiry, error) {
	const bits = 48 // Far past the longest life, and safe to multiply.
	seconds, err := strconv.ParseInt(word, 10, bits)
	switch {
	case seconds == 0:
		return keyspace.Expiry{}, err
	case seconds > longestRelative:
		return keyspace.At(seconds * 1000), err
	default:
		return keyspace.After(seconds * 1000), err
	}
}

// readData reads a data block, or returns the reply that refuses it.
func (c *conn) readData(length string) (data, refusal string) {
	size, err := strconv.Atoi(length)
	switch {
	case err != nil || size < 0:
		return "", c.end(errFormat)
	case size > maxSkipped:
		return "", c.end(errTooLarge)
	case size > api.MaxFileSize:
		for refusal = errTooLarge; size > len(c.Input()); {
			size -= len(c.Input())
			if c.Consume(len(c.Input())); !c.more() {
				return "", refusal
			}
		}
	}
	whole := size + len("\r\n")
	for len(c.Input()) < whole {
		if !c.more() {
			return "", "CLIENT_ERROR bad data chunk"
		}
	}
	block := string(c.Input()[:whole])
	if c.Consume(whole); block[size:] != "\r\n" {
		return "", c.end("CLIENT_ERROR bad data chunk")
	}
	return block[:size], refusal
}

// store is set, add, replace, append, prepend and cas.
func store(c *conn, words []string) string {
	data, refusal := c.readData(words[4])
	if refusal != "" {
		return refusal
	}
	name, key := words[0], words[1]
	flags, flagsErr := strconv.ParseUint(words[2], 10, 32)
	expiry, expiryErr := parseExpiry(words[3])
	unique, uniqueErr := strconv.ParseUint(words[len(words)-1], 10, 64)
	if errors.Join(flagsErr, expiryErr, uniqueErr) != nil || len(key) > maxKeyLength {
		return errFormat
	}
	c.server.stores.Add(1)
	fresh := keyspace.Value{Type: keyspace.String, Flags: uint32(flags), Data: data, Expiry: expiry}
	if name == "set" {
		if err := c.run(func() { c.tx.Put(key, fresh) }); err != nil {
			return c.failure(err)
		}
		return "STORED"
	}
	return c.update(key, func(v keyspace.Value) string {
		switch _, stat, _ := c.tx.Stat(key); {
		case name == "cas" && !v.Exists():
			return "NOT_FOUND"
		case name == "cas" && stat.Version != unique:
			return "EXISTS"
		case name == "add" && v.Exists(), name != "add" && v.Type != keyspace.String:
			return "NOT_STORED"
		case name == "append":
			v.Data += data
		case name == "prepend":
			v.Data = data + v.Data
		default:
			v = fresh
		}
		c.tx.Put(key, v)
		return "STORED"
	})
}

// count is incr, which wraps around at 64 bits, and decr, which stops at 0.
func count(c *conn, words []string) string {
	by, err := strconv.ParseUint(words[2], 10, 64)
	if err != nil {
		return "CLIENT_ERROR invalid numeric delta argument"
	}
	return c.update(words[1], func(v keyspace.Value) string {
		n, err := strconv.ParseUint(v.Data, 10, 64)
		switch {
		case !v.Exists():
			return "NOT_FOUND"
		case err != nil:
			return "CLIENT_ERROR cannot increment or decrement non-numeric value"
		case words[0] == "incr":
			n += by
		default:
			n -= min(n, by)
		}
		v.Data = strconv.FormatUint(n, 10)
		c.tx.Put(words[1], v)
		return v.Data
	})
}

func remove(c *conn, words []string) string {
	if len(words) > 2 && words[2] != "0" {
		return errFormat + ".  Usage: delete <key> [noreply]"
	}
	return c.update(words[1], func(keyspace.Value) string {
		if c.tx.Delete(words[1]) {
			return "DELETED"
		}
		return "NOT_FOUND"
	})
}

func touch(c *conn, words []string) string {
	expiry, err := parseExpiry(words[2])
	if err != nil {
		return errExpiry
	}
	return c.update(words[1], func(v keyspace.Value) string {
		if !v.Exists() {
			return "NOT_FOUND"
		}
		v.Expiry = expiry
		c.tx.Put(words[1], v)
		return "TOUCHED"
	})
}

// flushAll with a delay brings forward the expiry of each key, so that no converter has to remember it.
func flushAll(c *conn, words []string) string {
	var at keyspace.Expiry
	if len(words) > 1 {
		delay, err := parseExpiry(words[1])
		if err != nil {
			return errExpiry
		}
		if !delay.Never() && delay.Left() > 0 {
			at = keyspace.At(delay.UnixMilli())
		}
	}
	db, err := c.db()
	if err == nil && at.Never() {
		err = db.Flush(c.Call())
	} else if err == nil {
		err = db.Each(c.Call(), func(key string) error {
			return db.Run(c.Call(), &c.tx, func() {
				if v := c.tx.Get(key); v.Exists() && (v.Expiry.Never() || v.Expiry.UnixMilli() > at.UnixMilli()) {
					v.Expiry = at
					c.tx.Put(key, v)
				}
			})
		})
	}
	if err != nil {
		return c.failure(err)
	}
	return "OK"
}
