package tcp

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"net"
	"regexp"
	"time"

	"github.com/chubby/chubby/internal/identity"
	"github.com/chubby/chubby/internal/timeout"
)

const (
	// smallInput is the buffer that every connection has.
	smallInput = 16 << 10
	// largeOutput is sent without waiting for the end of a pipeline.
	largeOutput = 64 << 10
)

// ErrNoMemory means that the connections together have used up Limits.Memory.
var ErrNoMemory = errors.New("the converter's memory for requests is used up")

// Conn is a client's connection. Out and the methods that send are for one
// goroutine at a time, as are those that receive. Abort is for any.
type Conn struct {
	// ID is 1 for the server's first connection.
	ID int64
	// Credentials are those of the client's certificate, if it showed one.
	Credentials identity.Credentials
	// Out is the replies that Flush will send.
	Out []byte

	server  *Server
	serving context.Context
	// stream is output, or TLS over that.
	stream net.Conn
	output *output

	in         []byte
	start, end int
	// reserved is the shared memory that is held apart from output's.
	reserved int

	calls context.Context
	call  *timeout.Lazy
}

func newConn(serving, calls context.Context, s *Server, raw net.Conn) *Conn {
	out := newOutput(s, raw)
	return &Conn{ID: s.accepted.Add(1), server: s, serving: serving, calls: calls, stream: out, output: out, in: make([]byte, smallInput)}
}

func (c *Conn) handshake() (err error) {
	if c.server.config.TLS == nil {
		return nil
	}
	secure := tls.Server(c.output, c.server.config.TLS)
	ctx, cancel := context.WithTimeout(c.serving, c.server.config.Limits.Transfer)
	defer cancel()
	if err := secure.HandshakeContext(ctx); err != nil {
		return err
	}
	state := secure.ConnectionState()
	c.stream = secure
	c.Credentials, err = identity.FromTLS(&state)
	return err
}

// Addrs returns the client's address and the server's.
func (c *Conn) Addrs() (remote, local string) {
	return c.stream.RemoteAddr().String(), c.stream.LocalAddr().String()
}

// Input returns what has arrived and has not been consumed. It is good until the next Fill.
func (c *Conn) Input() []byte { return c.in[c.start:c.end] }

// Consume drops the first n bytes of Input.
func (c *Conn) Consume(n int) { c.start += n }

// Fill waits for more input. The caller bounds how much it leaves unconsumed.
func (c *Conn) Fill() error {
	pending := c.end - c.start
	switch {
	case pending == len(c.in):
		if !c.Reserve(len(c.in)) {
			return ErrNoMemory
		}
		c.moveInput(make([]byte, 2*len(c.in)))
		c.setReadDeadline(time.Now().Add(c.server.config.Limits.Transfer))
	case len(c.in) > smallInput && pending < smallInput:
		c.Release(len(c.in) - smallInput)
		c.moveInput(make([]byte, smallInput))
		c.setReadDeadline(time.Time{})
	case c.start > 0:
		if c.moveInput(c.in); len(c.in) > smallInput { // A request has ended, so the next gets its own time.
			c.setReadDeadline(time.Now().Add(c.server.config.Limits.Transfer))
		}
	}
	return c.read()
}

func (c *Conn) moveInput(to []byte) { c.in, c.start, c.end = to, 0, copy(to, c.Input()) }

func (c *Conn) read() error {
	n, err := c.stream.Read(c.in[c.end:])
	if c.end += n; n > 0 {
		return nil
	}
	return err
}

func (c *Conn) interruptRead() { _ = c.output.SetReadDeadline(time.Unix(1, 0)) }

// setReadDeadline does not undo the interruption of a shutdown.
func (c *Conn) setReadDeadline(at time.Time) {
	if _ = c.output.SetReadDeadline(at); c.serving.Err() != nil {
		c.interruptRead()
	}
}

// WhileConnected returns a context for a long wait, which ends when the client
// leaves or the server stops. Input may not be used until stop has returned.
func (c *Conn) WhileConnected() (ctx context.Context, stop func()) {
	ctx, cancel := context.WithCancel(c.serving)
	c.moveInput(c.in)
	c.setReadDeadline(time.Time{})
	done := make(chan struct{})
	go func() {
		defer close(done)
		for c.end < len(c.in) {
			if c.read() != nil {
				cancel()
				return
			}
		}
	}()
	return ctx, func() {
		c.interruptRead()
		<-done
		cancel()
		c.setReadDeadline(time.Time{})
	}
}

// Flush sends Out. A failure shows in the next Fill too.
func (c *Conn) Flush() error {
	if len(c.Out) == 0 {
		return nil
	}
	_, err := c.stream.Write(c.Out)
	if c.Out = c.Out[:0]; cap(c.Out) > 2*largeOutput {
		c.Out = nil
	}
	if err != nil {
		c.Abort()
	}
	return err
}

// Spill is Flush if Out has grown large.
func (c *Conn) Spill() error {
	if len(c.Out) < largeOutput {
		return nil
	}
	return c.Flush()
}

// Reserve takes bytes from Limits.Memory until Release or the connection's end, if there is room.
func (c *Conn) Reserve(bytes int) bool {
	ok := c.server.reserve(bytes)
	if ok {
		c.reserved += bytes
	}
	return ok
}

// Release undoes Reserve.
func (c *Conn) Release(bytes int) {
	c.reserved -= bytes
	c.server.release(bytes)
}

// Abort ends the connection at once.
func (c *Conn) Abort() { _ = c.output.Conn.Close() }

func (c *Conn) close() {
	_ = c.Flush()
	_ = c.stream.Close()
	c.EndCall()
	c.Release(c.reserved)
}

// IsHTTP reports whether a line is the first of an HTTP request. A web page can
// make a browser send one, with commands in its body, so nothing after it may run.
func IsHTTP(line []byte) bool {
	return bytes.Contains(line, []byte(" HTTP/")) && httpRequest.Match(line)
}

var httpRequest = regexp.MustCompile(`^(GET|HEAD|POST|PUT|DELETE|OPTIONS|PATCH|CONNECT|TRACE|PRI) \S+ HTTP/\d\.\d\s*$`)
