package resp

import (
	"fmt"
	"strings"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/kvfront/internal/keyspace"
	"github.com/chubby/chubby/kvfront/internal/script"
	"github.com/chubby/chubby/kvfront/internal/wire"
)

const (
	// anyUser is what clients send when they have only a password.
	anyUser        = "default"
	maxLabelLength = 1024
)

func hello(c *conn, args []string) wire.Reply {
	version := int64(c.protocol())
	if len(args) > 1 {
		var ok bool
		if version, ok = parseInteger(args[1]); !ok {
			return wire.Error("ERR Protocol version is not an integer or out of range")
		} else if version != 2 && version != 3 {
			return wire.Error("NOPROTO unsupported protocol version")
		}
	}
	for options := args[min(2, len(args)):]; len(options) > 0; {
		var reply wire.Reply
		switch {
		case is(options[0], "auth") && len(options) > 2:
			reply, options = c.authenticate(options[1], options[2]), options[3:]
		case is(options[0], "setname") && len(options) > 1:
			reply, options = setLabel(&c.name, "Client names", options[1]), options[2:]
		default:
			reply = wire.Errorf("ERR Syntax error in HELLO option '%s'", clip(options[0], quoted))
		}
		if reply.Failed() {
			return reply
		}
	}
	c.resp3 = version == 3
	return wire.Map(
		wire.Bulk("server"), wire.Bulk("redis"),
		wire.Bulk("version"), wire.Bulk(script.Version),
		wire.Bulk("proto"), wire.Integer(version),
		wire.Bulk("id"), wire.Integer(c.ID),
		wire.Bulk("mode"), wire.Bulk("standalone"),
		wire.Bulk("role"), wire.Bulk("master"),
		wire.Bulk("modules"), wire.Array(),
	)
}

func (c *conn) protocol() int {
	if c.resp3 {
		return 3
	}
	return 2
}

func auth(c *conn, args []string) wire.Reply {
	switch len(args) {
	case 2:
		return c.authenticate(anyUser, args[1])
	case 3:
		return c.authenticate(args[1], args[2])
	}
	return errSyntax
}

// authenticate leaves the connection as it was if it fails.
func (c *conn) authenticate(user, token string) wire.Reply {
	if token == "" {
		return errWrongPass
	} else if c.subscriber != nil && token != c.token {
		return c.failure(errSubscribed)
	}
	var principal string
	token = strings.Clone(token)
	caller, err := c.server.client.For(c.Call(), client.Credentials{Token: token})
	if err == nil {
		principal, err = caller.Principal(c.Call())
	}
	switch {
	case api.KindOf(err) == api.ErrUnauthenticated, err == nil && user != anyUser && user != principal:
		return errWrongPass
	case err != nil:
		return c.failure(err)
	}
	c.token = token
	return wire.OK
}

func selectDB(c *conn, args []string) wire.Reply {
	number, ok := parseInteger(args[1])
	if !ok {
		return errNotInteger
	} else if number < 0 || number >= keyspace.Databases {
		return wire.Error("ERR DB index is out of range")
	}
	c.database = int(number)
	return wire.OK
}

func ping(c *conn, args []string) wire.Reply {
	switch {
	case len(args) > 2:
		return wrongArity(args[0])
	case c.subscribedInRESP2():
		return wire.Array(wire.Bulks("pong", strings.Join(args[1:], ""))...)
	case len(args) == 2:
		return echo(c, args)
	}
	return wire.Status("PONG")
}

func echo(_ *conn, args []string) wire.Reply { return wire.Bulk(args[1]) }

func quit(c *conn, _ []string) wire.Reply {
	c.quitting = true
	return wire.OK
}

func reset(c *conn, _ []string) wire.Reply {
	c.endMulti()
	c.stopSubscribing()
	c.server.locks.orphan(c)
	c.settings = settings{}
	return wire.Status("RESET")
}

// setLabel sets something that CLIENT INFO shows between spaces.
func setLabel(label *string, what, text string) wire.Reply {
	if strings.ContainsFunc(text, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return wire.Errorf("ERR %s cannot contain spaces, newlines or special characters.", what)
	} else if len(text) > maxLabelLength {
		return wire.Errorf("ERR %s cannot be longer than %d bytes.", what, maxLabelLength)
	}
	*label = strings.Clone(text)
	return wire.OK
}

func clientCommand(c *conn, args []string) wire.Reply {
	return c.runSubcommand(args, clientSubcommands)
}

var clientSubcommands = map[string]subcommand{
	"id":      {2, func(c *conn, _ []string) wire.Reply { return wire.Integer(c.ID) }},
	"setname": {3, func(c *conn, args []string) wire.Reply { return setLabel(&c.name, "Client names", args[2]) }},
	"getname": {2, func(c *conn, _ []string) wire.Reply {
		if c.name == "" {
			return wire.Null
		}
		return wire.Bulk(c.name)
	}},
	"setinfo": {4, func(c *conn, args []string) wire.Reply {
		switch {
		case is(args[2], "lib-name"):
			return setLabel(&c.libraryName, "lib-name", args[3])
		case is(args[2], "lib-ver"):
			return setLabel(&c.libraryVersion, "lib-ver", args[3])
		}
		return wire.Errorf("ERR Unrecognized option '%s'", clip(args[2], quoted)) //nolint:misspell // Redis's words.
	}},
	"info": {2, clientInfo},
	// Other connections may be other principals', so the list is this one alone.
	"list": {-2, clientInfo},
	// Nothing is ever evicted.
	"no-evict": {3, func(*conn, []string) wire.Reply { return wire.OK }},
	"no-touch": {3, func(*conn, []string) wire.Reply { return wire.OK }},
}

func clientInfo(c *conn, _ []string) wire.Reply {
	remote, local := c.Addrs()
	return wire.Reply{Kind: wire.KindVerbatim, Text: fmt.Sprintf("id=%d addr=%s laddr=%s name=%s flags=N db=%d resp=%d lib-name=%s lib-ver=%s\n",
		c.ID, remote, local, c.name, c.database, c.protocol(), c.libraryName, c.libraryVersion)}
}
