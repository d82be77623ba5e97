package memcache

import (
	"bytes"
	"cmp"
	"strings"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/kvfront/internal/keyspace"
	"github.com/chubby/chubby/kvfront/internal/tcp"
)

const (
	// maxLine has room for a get of 4,000 of the longest keys.
	maxLine      = 1 << 20
	maxKeyLength = 250

	errUnknown = "ERROR"
	errFormat  = "CLIENT_ERROR bad command line format"
)

// errorCodes has the first words of the reply for each kind of error, where they are not SERVER_ERROR.
var errorCodes = map[api.Kind]string{
	api.ErrInvalid:        "CLIENT_ERROR",
	api.ErrWrongType:      "CLIENT_ERROR",
	api.ErrPermission:     "CLIENT_ERROR permission denied:",
	api.ErrTooLarge:       "SERVER_ERROR object too large for cache:",
	api.ErrNoSpace:        "SERVER_ERROR out of memory storing object:",
	api.ErrOutcomeUnknown: "SERVER_ERROR outcome unknown:",
}

// conn is one client's connection.
type conn struct {
	*tcp.Conn
	server   *Server
	tx       keyspace.Tx
	quitting bool
}

type command struct {
	// least and most count the words after the name, without noreply. A most of -1 is any number.
	least, most int
	// quiet says that noreply may follow.
	quiet bool
	// run returns the last line of the reply, if there is one. words[0] is the name.
	run func(c *conn, words []string) string
}

var commands = map[string]command{
	"get": {1, -1, false, get}, "gets": {1, -1, false, get},
	"gat": {2, -1, false, getAndTouch}, "gats": {2, -1, false, getAndTouch},
	"set": {4, 4, true, store}, "add": {4, 4, true, store}, "replace": {4, 4, true, store},
	"append": {4, 4, true, store}, "prepend": {4, 4, true, store}, "cas": {5, 5, true, store},
	"incr": {2, 2, true, count}, "decr": {2, 2, true, count},
	"delete":    {1, 2, true, remove},
	"touch":     {2, 2, true, touch},
	"flush_all": {0, 1, true, flushAll},
	"verbosity": {1, 1, true, func(*conn, []string) string { return "OK" }},
	"version":   {0, 0, false, func(*conn, []string) string { return "VERSION " + version }},
	"stats":     {0, 1, false, stats},
	"quit":      {0, 0, false, func(c *conn, _ []string) string { return c.end("") }},
}

func (s *Server) serve(stream *tcp.Conn) {
	c := &conn{Conn: stream, server: s}
	for !c.quitting {
		if line, ok := c.readLine(); ok {
			c.Count()
			c.send(c.dispatch(line))
			c.EndCall()
		}
	}
}

func (c *conn) dispatch(line string) string {
	words := strings.FieldsFunc(line, func(r rune) bool { return r == ' ' })
	if len(words) == 0 {
		return errUnknown
	}
	cmd, known := commands[words[0]]
	// Alone after a name that needs a key, the word is that key.
	quiet := cmd.quiet && words[len(words)-1] == "noreply" && (len(words) > 2 || words[0] != "delete")
	if quiet {
		words = words[:len(words)-1]
	}
	reply := errUnknown
	if count := len(words) - 1; known && count >= cmd.least && (count <= cmd.most || cmd.most < 0) {
		reply = cmd.run(c, words)
	} else if cmd.least >= storeWords { // Its data follows, and must not be taken for commands.
		return c.end(errUnknown)
	}
	if quiet && !c.quitting {
		return ""
	}
	return reply
}

// end closes the connection after the reply, for input after which no more can be understood.
func (c *conn) end(reply string) string {
	c.quitting = true
	return reply
}

func (c *conn) send(line string) {
	if line != "" {
		c.Out = append(append(c.Out, line...), "\r\n"...)
	}
	if c.Spill() != nil {
		c.quitting = true
	}
}

// more sends the replies so far and waits for input. If none comes, the connection ends.
func (c *conn) more() bool {
	c.tx.Reset()
	c.quitting = c.Flush() != nil || c.Fill() != nil
	return !c.quitting
}

func (c *conn) readLine() (string, bool) {
	const binaryMagic = 0x80
	for searched := 0; ; {
		input := c.Input()
		end := bytes.IndexByte(input[searched:], '\n')
		switch {
		case len(input) > 0 && input[0] == binaryMagic:
			c.send(c.end("CLIENT_ERROR this port speaks only the text protocol"))
		case end >= 0 && tcp.IsHTTP(input[:searched+end]):
			c.send(c.end("CLIENT_ERROR this port speaks memcached's protocol, not HTTP"))
		case end >= 0:
			c.Consume(searched + end + 1)
			return strings.TrimSuffix(string(input[:searched+end]), "\r"), true
		case len(input) >= maxLine:
			c.send(c.end("CLIENT_ERROR line too long"))
		default:
			if searched = len(input); c.more() {
				continue
			}
		}
		return "", false
	}
}

func (c *conn) db() (keyspace.DB, error) {
	caller, err := c.server.client.For(c.Call(), c.server.credentials)
	return c.server.store.DB(caller, 0), err
}

// run runs work as a transaction.
func (c *conn) run(work func()) error {
	db, err := c.db()
	if err != nil {
		return err
	}
	return db.Run(c.Call(), &c.tx, work)
}

// update runs work, which may change a key's old value, as a transaction, and returns its reply.
func (c *conn) update(key string, work func(old keyspace.Value) string) (reply string) {
	if len(key) > maxKeyLength {
		return errFormat
	}
	if err := c.change(key, func() { reply = work(c.tx.Get(key)) }); err != nil {
		return c.failure(err)
	}
	return reply
}

// change is run, in the key's turn.
func (c *conn) change(key string, work func()) error {
	db, err := c.db()
	if err != nil {
		return err
	}
	done, err := db.Turn(c.Call(), key)
	if err != nil {
		return err
	}
	defer done()
	return db.Run(c.Call(), &c.tx, work)
}

var oneLine = strings.NewReplacer("\r", " ", "\n", " ")

func (c *conn) failure(err error) string {
	kind := api.KindOf(err)
	c.server.failures.WithLabelValues(string(kind)).Inc()
	return cmp.Or(errorCodes[kind], "SERVER_ERROR") + " " + oneLine.Replace(err.Error())
}
