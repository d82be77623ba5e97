package resp

import (
	"maps"
	"slices"
	"strings"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/kvfront/internal/wire"
)

// handler runs a command. args[0] is its name as the client spelled it.
type handler func(c *conn, args []string) wire.Reply

// step is a command with arguments that it accepts.
type step struct {
	*command
	args []string
}

// longestName has room for any command's.
const longestName = 16

func (s *Server) lookUp(name string) *command {
	var lower [longestName]byte
	if len(name) > len(lower) {
		return nil
	}
	for i, c := range []byte(name) {
		if lower[i] = c; 'A' <= c && c <= 'Z' {
			lower[i] += 'a' - 'A'
		}
	}
	return s.commands[string(lower[:len(name)])]
}

func (c *conn) dispatch(args []string) wire.Reply {
	cmd := c.server.lookUp(args[0])
	switch {
	case cmd == nil:
		return c.refuse(unknownCommand(args))
	case !cmd.accepts(args):
		return c.refuse(wrongArity(cmd.name))
	case c.subscribedInRESP2() && !cmd.is(whileSubscribed):
		return wire.Errorf("ERR Can't execute '%s': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context", cmd.name)
	case c.multi.open && !cmd.is(immediate):
		return c.enqueue(step{cmd, args})
	case cmd.name == "get":
		return c.getAlone(args[1])
	case cmd.is(reads | writes):
		return c.atomically([]step{{cmd, args}}, func() wire.Reply { return cmd.run(c, args) })
	default:
		return cmd.run(c, args)
	}
}

// atomically runs work, which carries out steps, as one transaction.
func (c *conn) atomically(steps []step, work func() wire.Reply) (reply wire.Reply) {
	db, err := c.db()
	if err != nil {
		return c.failure(err)
	}
	// The turn comes before the place among scripts, so that whoever has that place can finish.
	if key, ok := contendedKey(steps); ok {
		done, err := db.Turn(c.Call(), key)
		if err != nil {
			return c.failure(err)
		}
		defer done()
	}
	if slices.ContainsFunc(steps, func(s step) bool { return s.is(scripted) }) {
		select {
		case c.server.running <- struct{}{}:
			defer func() { <-c.server.running }()
		case <-c.Call().Done():
			return c.failure(api.Errorf(api.ErrUnavailable, "%d other scripts have been running all the time", maxRunningScripts))
		}
	}
	err = db.Run(c.Call(), &c.tx, func() {
		c.outbox = outbox{open: true}
		reply = work()
	})
	messages := c.outbox.messages
	if c.outbox = (outbox{}); err != nil {
		return c.failure(err)
	}
	if len(messages) > 0 {
		c.publishCommitted(messages)
	}
	return reply
}

// contendedKey returns the first key that steps may read and then change.
func contendedKey(steps []step) (string, bool) {
	for _, s := range steps {
		switch {
		case !s.is(writes) || s.is(blind):
		case s.is(scripted):
			if len(s.args) > 3 && s.args[2] != "0" {
				return s.args[3], true
			}
		case s.name == "set":
			if options, ok := parseSetOptions(s.args[3:], true); ok && options.needValue() {
				return s.args[1], true
			}
		default:
			return s.args[1], true
		}
	}
	return "", false
}

// is reports whether an argument is a word, in either case.
func is(arg, word string) bool { return len(arg) == len(word) && strings.EqualFold(arg, word) }

// subcommand is one form of a command such as CLIENT. Its arity is like a command's.
type subcommand struct {
	arity int
	run   handler
}

func (c *conn) runSubcommand(args []string, table map[string]subcommand) wire.Reply {
	sub, ok := table[strings.ToLower(args[1])]
	switch {
	case is(args[1], "help"):
		return wire.Status("Subcommands: " + strings.ToUpper(strings.Join(slices.Sorted(maps.Keys(table)), ", ")))
	case !ok:
		return unknownSubcommand(args)
	case !(&command{arity: sub.arity}).accepts(args):
		return wrongArity(args[0] + "|" + args[1])
	}
	return sub.run(c, args)
}
