package resp

import (
	"strings"

	"github.com/chubby/chubby/kvfront/internal/keyspace"
	"github.com/chubby/chubby/kvfront/internal/wire"
)

// setOptions are those of SET and GETEX.
type setOptions struct {
	// condition is NX or XX, and timing EX, PX, EXAT, PXAT, KEEPTTL or PERSIST. Each may be empty.
	condition, timing string
	time              string
	get               bool
}

var timeUnits = map[string]timeUnit{"EX": seconds, "PX": milliseconds, "EXAT": unixSeconds, "PXAT": unixMilliseconds}

func parseSetOptions(args []string, forSet bool) (o setOptions, ok bool) {
	for i := 0; i < len(args); i++ {
		word := strings.ToUpper(args[i])
		_, timed := timeUnits[word]
		switch mayTime := o.timing == "" || o.timing == word; {
		case forSet && (word == "NX" || word == "XX") && (o.condition == "" || o.condition == word):
			o.condition = word
		case forSet && word == "GET":
			o.get = true
		case mayTime && (forSet && word == "KEEPTTL" || !forSet && word == "PERSIST"):
			o.timing = word
		case mayTime && timed && i+1 < len(args):
			i++
			o.timing, o.time = word, args[i]
		default:
			return o, false
		}
	}
	return o, true
}

func (o setOptions) needValue() bool { return o.condition != "" || o.get || o.timing == "KEEPTTL" }

// expiry returns the expiry that the options give a time for, or else never.
func (o setOptions) expiry(command string) (keyspace.Expiry, wire.Reply) {
	unit, timed := timeUnits[o.timing]
	if !timed {
		return keyspace.Expiry{}, wire.OK
	}
	return unit.parse(command, o.time, 1)
}

func newString(data string, expiry keyspace.Expiry) keyspace.Value {
	return keyspace.Value{Type: keyspace.String, Data: data, Expiry: expiry}
}

func set(c *conn, args []string) wire.Reply {
	options, ok := parseSetOptions(args[3:], true)
	if !ok {
		return errSyntax
	}
	expiry, reply := options.expiry(args[0])
	if reply.Failed() {
		return reply
	}
	var old keyspace.Value
	if options.needValue() {
		old = c.tx.Get(args[1])
	}
	refused := options.condition == "NX" && old.Exists() || options.condition == "XX" && !old.Exists()
	if options.get {
		reply = stringReply(old)
	} else if refused {
		reply = wire.Null
	}
	if options.timing == "KEEPTTL" {
		expiry = old.Expiry
	}
	if !refused && !reply.Failed() {
		c.tx.Put(args[1], newString(args[2], expiry))
	}
	return reply
}

func setExpiring(unit timeUnit) handler {
	return func(c *conn, args []string) wire.Reply {
		expiry, reply := unit.parse(args[0], args[2], 1)
		if !reply.Failed() {
			c.tx.Put(args[1], newString(args[3], expiry))
		}
		return reply
	}
}

func getSet(c *conn, args []string) wire.Reply {
	return set(c, []string{args[0], args[1], args[2], "GET"})
}

func getEx(c *conn, args []string) wire.Reply {
	options, ok := parseSetOptions(args[2:], false)
	if !ok {
		return errSyntax
	}
	v := c.tx.Get(args[1])
	if v.Type != keyspace.String {
		return stringReply(v)
	}
	expiry, reply := options.expiry(args[0])
	if reply.Failed() {
		return reply
	}
	if options.timing != "" && (!expiry.Never() || !v.Expiry.Never()) {
		v.Expiry = expiry
		c.tx.Put(args[1], v)
	}
	return stringReply(v)
}

func mSet(c *conn, args []string) wire.Reply {
	if len(args)%2 == 0 {
		return wrongArity(args[0])
	}
	for i := 1; i < len(args); i += 2 {
		c.tx.Put(args[i], newString(args[i+1], keyspace.Expiry{}))
	}
	return wire.OK
}

func mSetNX(c *conn, args []string) wire.Reply {
	if len(args)%2 == 0 {
		return wrongArity(args[0])
	}
	for i := 1; i < len(args); i += 2 {
		if c.tx.Get(args[i]).Exists() {
			return wire.Integer(0)
		}
	}
	mSet(c, args)
	return wire.Integer(1)
}
