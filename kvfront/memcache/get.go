package memcache

import (
	"fmt"
	"os"
	"slices"
	"strconv"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/kvfront/internal/keyspace"
)

const (
	// version is the first with gat, and before the meta commands, which clients would try.
	version = "1.5.3"

	errExpiry = "CLIENT_ERROR invalid exptime argument"
)

func get(c *conn, words []string) string {
	return c.retrieve(words[1:], words[0] == "gets", func(key string) (v keyspace.Value, err error) {
		err = c.run(func() { v = c.tx.Get(key) })
		return v, err
	})
}

func getAndTouch(c *conn, words []string) string {
	expiry, err := parseExpiry(words[1])
	if err != nil {
		return errExpiry
	}
	return c.retrieve(words[2:], words[0] == "gats", func(key string) (v keyspace.Value, err error) {
		err = c.change(key, func() {
			if v = c.tx.Get(key); v.Type == keyspace.String {
				v.Expiry = expiry
				c.tx.Put(key, v)
			}
		})
		return v, err
	})
}

// retrieve sends the strings among keys. As in memcached, each is read at a moment of its own.
func (c *conn) retrieve(keys []string, withUnique bool, read func(key string) (keyspace.Value, error)) string {
	if slices.ContainsFunc(keys, func(key string) bool { return len(key) > maxKeyLength }) {
		return errFormat
	}
	for _, key := range keys {
		v, err := read(key)
		if err != nil {
			return c.failure(err)
		} else if v.Type != keyspace.String {
			c.server.misses.Add(1)
			continue
		}
		c.server.hits.Add(1)
		numbers := []uint64{uint64(v.Flags), uint64(len(v.Data))}
		if withUnique {
			_, stat, _ := c.tx.Stat(key)
			numbers = append(numbers, stat.Version)
		}
		c.Out = append(append(c.Out, "VALUE "...), key...)
		for _, n := range numbers {
			c.Out = strconv.AppendUint(append(c.Out, ' '), n, 10)
		}
		c.Out = append(append(append(c.Out, "\r\n"...), v.Data...), "\r\n"...)
		if c.Spill() != nil {
			return c.end("")
		}
	}
	return "END"
}

// stats gives this converter's counts. It has no slabs or items to list.
func stats(c *conn, words []string) string {
	if len(words) > 1 && slices.Contains([]string{"slabs", "items", "sizes", "settings"}, words[1]) {
		return "END"
	} else if len(words) > 1 {
		return errUnknown
	}
	counts, hits, misses := c.server.tcp.Stats(), c.server.hits.Load(), c.server.misses.Load()
	c.send("STAT version " + version)
	for _, stat := range []struct {
		name  string
		value int64
	}{
		{"pid", int64(os.Getpid())}, {"uptime", int64(counts.Uptime / time.Second)}, {"time", time.Now().Unix()},
		{"curr_connections", counts.Open}, {"total_connections", counts.Accepted},
		{"cmd_get", hits + misses}, {"cmd_set", c.server.stores.Load()}, {"get_hits", hits}, {"get_misses", misses},
		{"evictions", 0}, {"item_size_max", api.MaxFileSize},
	} {
		c.send(fmt.Sprint("STAT ", stat.name, " ", stat.value))
	}
	return "END"
}
