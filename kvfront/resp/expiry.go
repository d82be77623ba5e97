package resp

import (
	"math"
	"strings"
	"time"

	"github.com/chubby/chubby/kvfront/internal/keyspace"
	"github.com/chubby/chubby/kvfront/internal/wire"
)

// timeUnit is how a command spells a time.
type timeUnit struct {
	milliseconds int64
	// unix times count from 1970, and the others from now.
	unix bool
}

var (
	seconds          = timeUnit{1000, false}
	milliseconds     = timeUnit{1, false}
	unixSeconds      = timeUnit{1000, true}
	unixMilliseconds = timeUnit{1, true}
)

// parse returns the expiry for a number no smaller than least, with OK or an error.
func (u timeUnit) parse(command, text string, least int64) (keyspace.Expiry, wire.Reply) {
	n, ok := parseInteger(text)
	switch {
	case !ok:
		return keyspace.Expiry{}, errNotInteger
	case n < least || n > math.MaxInt64/u.milliseconds || n < math.MinInt64/u.milliseconds:
	case u.unix:
		return keyspace.At(n * u.milliseconds), wire.OK
	case n*u.milliseconds <= math.MaxInt64-time.Now().UnixMilli():
		return keyspace.After(n * u.milliseconds), wire.OK
	}
	return keyspace.Expiry{}, wire.Errorf("ERR invalid expire time in '%s' command", strings.ToLower(command))
}

func expire(unit timeUnit) handler {
	return func(c *conn, args []string) wire.Reply {
		var nx, xx, gt, lt bool
		for _, option := range args[3:] {
			flag := map[string]*bool{"NX": &nx, "XX": &xx, "GT": &gt, "LT": &lt}[strings.ToUpper(option)]
			if flag == nil {
				return wire.Error("ERR Unsupported option " + clip(option, quoted))
			}
			*flag = true
		}
		if nx && (xx || gt || lt) {
			return wire.Error("ERR NX and XX, GT or LT options at the same time are not compatible")
		} else if gt && lt {
			return wire.Error("ERR GT and LT options at the same time are not compatible")
		}
		expiry, reply := unit.parse(args[0], args[2], math.MinInt64)
		if reply.Failed() {
			return reply
		}
		v := c.tx.Get(args[1])
		old, next := v.Expiry.UnixMilli(), expiry.UnixMilli()
		if v.Expiry.Never() {
			old = math.MaxInt64
		}
		if !v.Exists() || nx && !v.Expiry.Never() || xx && v.Expiry.Never() || gt && next <= old || lt && next >= old {
			return wire.Integer(0)
		}
		v.Expiry = expiry
		c.tx.Put(args[1], v)
		return wire.Integer(1)
	}
}

func timeToLive(unit timeUnit) handler {
	return func(c *conn, args []string) wire.Reply {
		v := c.tx.Get(args[1])
		n := v.Expiry.UnixMilli()
		switch {
		case !v.Exists():
			return wire.Integer(-2)
		case v.Expiry.Never():
			return wire.Integer(-1)
		case !unit.unix:
			n = v.Expiry.Left()
		}
		return wire.Integer((n + unit.milliseconds/2) / unit.milliseconds)
	}
}

func persist(c *conn, args []string) wire.Reply {
	v := c.tx.Get(args[1])
	if v.Expiry.Never() {
		return wire.Integer(0)
	}
	v.Expiry = keyspace.Expiry{}
	c.tx.Put(args[1], v)
	return wire.Integer(1)
}
