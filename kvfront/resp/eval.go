package resp

import (
	"strings"

	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/kvfront/internal/script"
	"github.com/chubby/chubby/kvfront/internal/wire"
)

const mayWrite = true

// scriptFinder returns the script that an argument gives, or nil and an error.
type scriptFinder func(c *conn, arg string) (*script.Script, wire.Reply)

func bySource(c *conn, source string) (*script.Script, wire.Reply) {
	s, err := c.server.scripts.Load(c.credentials(), source)
	if err != nil {
		return nil, wire.Error("ERR " + err.Error())
	}
	return s, wire.Bulk(s.SHA)
}

func byName(c *conn, sha string) (*script.Script, wire.Reply) {
	return c.server.scripts.Get(c.credentials(), strings.ToLower(sha)), wire.Error("NOSCRIPT No matching script. Please use EVAL.")
}

// admitScript keeps scripts, which cost time and memory before they touch any
// key, from a caller who has shown nothing and may read nothing.
func (c *conn) admitScript(keys []string) error {
	db, err := c.db()
	if err != nil || c.credentials() != (client.Credentials{}) {
		return err
	}
	if len(keys) == 0 {
		return db.Visible(c.Call(), "")
	}
	return db.Visible(c.Call(), keys[0])
}

func eval(find scriptFinder, writable bool) handler {
	return func(c *conn, args []string) wire.Reply {
		keyCount, ok := parseInteger(args[2])
		switch rest := int64(len(args) - 3); {
		case !ok:
			return errNotInteger
		case keyCount > rest:
			return wire.Error("ERR Number of keys can't be greater than number of args")
		case keyCount < 0:
			return wire.Error("ERR Number of keys can't be negative")
		}
		in := script.Input{Keys: args[3 : 3+keyCount], Args: args[3+keyCount:], TimeLimit: c.server.limits.scriptTime}
		if c.tx.Fail(c.admitScript(in.Keys)); c.tx.Err() != nil {
			return wire.Null
		}
		s, reply := find(c, args[1])
		if s == nil {
			return reply
		}
		in.Call = func(args []string) (wire.Reply, error) {
			reply := c.callFromScript(args, writable && !s.ReadOnly)
			return reply, c.tx.Err()
		}
		reply, err := s.Run(c.Call(), in)
		c.tx.Fail(err)
		return reply
	}
}

func (c *conn) callFromScript(args []string, writable bool) wire.Reply {
	switch cmd := c.server.lookUp(args[0]); {
	case cmd == nil:
		return wire.Error("ERR Unknown Redis command called from script")
	case !cmd.accepts(args):
		return wire.Error("ERR Wrong number of args calling Redis command from script")
	case cmd.is(noScript):
		return wire.Error("ERR This Redis command is not allowed from script")
	case !writable && (cmd.is(writes) || cmd.name == "publish"):
		return wire.Error("ERR Write commands are not allowed from read-only scripts.")
	default:
		return cmd.run(c, args)
	}
}

func scriptCommand(c *conn, args []string) wire.Reply {
	return c.runSubcommand(args, scriptSubcommands)
}

var scriptSubcommands = map[string]subcommand{
	"load": {3, func(c *conn, args []string) wire.Reply {
		if err := c.admitScript(nil); err != nil {
			return c.failure(err)
		}
		_, reply := bySource(c, args[2])
		return reply
	}},
	"exists": {-3, func(c *conn, args []string) wire.Reply {
		found := wire.Array()
		for _, sha := range args[2:] {
			s, _ := byName(c, sha)
			found.Items = append(found.Items, wire.Bit(s != nil))
		}
		return found
	}},
	"flush": {-2, func(c *conn, args []string) wire.Reply {
		if !isFlushMode(args[2:]) {
			return wire.Error("ERR SCRIPT FLUSH only support SYNC|ASYNC option")
		}
		c.server.scripts.Flush(c.credentials())
		return wire.OK
	}},
	// No script holds up the server, and each is stopped at its limits.
	"kill": {2, func(*conn, []string) wire.Reply { return wire.Error("NOTBUSY No scripts in execution right now.") }},
}
