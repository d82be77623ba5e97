package resp

import (
	"errors"
	"sync"

	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/kvfront/internal/keyspace"
	"github.com/chubby/chubby/kvfront/internal/pubsub"
	"github.com/chubby/chubby/kvfront/internal/tcp"
	"github.com/chubby/chubby/kvfront/internal/wire"
)

// conn is one client's connection.
type conn struct {
	*tcp.Conn
	server *Server
	reader wire.Reader

	// mu is held except while waiting, and lets the pusher write between replies.
	mu sync.Mutex
	settings
	quitting bool

	// tx is the current command's, and outbox what it publishes once that has committed.
	tx     keyspace.Tx
	outbox outbox

	multi      multi
	subscriber *pubsub.Subscriber
	pushers    sync.WaitGroup
}

// settings are what RESET clears.
type settings struct {
	// token, if set, counts before the connection's certificate.
	token    string
	resp3    bool
	database int

	name, libraryName, libraryVersion string
}

func (s *Server) serve(stream *tcp.Conn) {
	c := &conn{Conn: stream, server: s}
	defer c.pushers.Wait()
	defer s.locks.orphan(c)
	c.mu.Lock()
	defer c.mu.Unlock()
	defer c.stopSubscribing()
	for !c.quitting {
		args, size, err := c.reader.Next(c.Input())
		if c.Consume(size); err == nil && size == 0 {
			err = c.await()
		}
		if err != nil {
			if _, told := errors.AsType[wire.ProtocolError](err); told || errors.Is(err, tcp.ErrNoMemory) {
				c.send(wire.Error("ERR " + err.Error()))
			}
			return
		}
		if len(args) > 0 {
			c.Count()
			c.send(c.dispatch(args))
			c.EndCall()
		}
	}
}

// await sends the replies so far, and waits for more input.
func (c *conn) await() error {
	c.reader.Rest()
	c.tx.Reset()
	if err := c.Flush(); err != nil {
		return err
	}
	c.mu.Unlock()
	defer c.mu.Lock()
	return c.Fill()
}

func (c *conn) send(reply wire.Reply) {
	if c.Out = reply.AppendHead(c.Out, c.resp3); c.Spill() != nil {
		c.quitting = true
		return
	}
	for _, item := range reply.Items {
		c.send(item)
	}
}

func (c *conn) credentials() client.Credentials {
	if c.token != "" {
		return client.Credentials{Token: c.token}
	}
	return c.Credentials
}

// caller returns a client with the rights of this connection.
func (c *conn) caller() (*client.Client, error) {
	return c.server.client.For(c.Call(), c.credentials())
}

func (c *conn) db() (keyspace.DB, error) {
	caller, err := c.caller()
	return c.server.store.DB(caller, c.database), err
}
