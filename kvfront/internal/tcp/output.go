package tcp

import (
	"errors"
	"net"
	"os"
	"slices"
	"sync"
	"time"
)

// directWait is the longest that a write waits for the client before it joins the backlog.
const directWait = 50 * time.Millisecond

// output is a connection whose writes queue when the client is not reading.
// Many clients send a whole pipeline before they read, so a server that stopped
// reading whenever it could not write would wait for ever, and so would they.
type output struct {
	net.Conn
	server *Server

	mu      sync.Mutex
	changed sync.Cond
	// deadline is the socket's, while there is no backlog.
	deadline time.Time
	// backlog is being sent by drain while it is not empty.
	backlog [][]byte
	bytes   int
	err     error
}

func newOutput(s *Server, raw net.Conn) *output {
	o := &output{Conn: raw, server: s}
	o.changed.L = &o.mu
	return o
}

func (o *output) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	rest := p
	for o.err == nil {
		if len(o.backlog) == 0 {
			if time.Until(o.deadline) < directWait/2 {
				o.deadline = time.Now().Add(directWait)
				_ = o.Conn.SetWriteDeadline(o.deadline)
			}
			n, err := o.Conn.Write(rest)
			if rest = rest[n:]; err == nil || !errors.Is(err, os.ErrDeadlineExceeded) {
				return len(p) - len(rest), err
			}
		}
		switch {
		case o.bytes < o.server.config.Limits.Backlog && o.server.reserve(len(rest)):
			if o.backlog, o.bytes = append(o.backlog, slices.Clone(rest)), o.bytes+len(rest); len(o.backlog) == 1 {
				go o.drain()
			}
			return len(p), nil
		case len(o.backlog) == 0:
			if o.err = o.send(rest); o.err == nil {
				return len(p), nil
			}
		default:
			o.changed.Wait()
		}
	}
	return 0, o.err
}

// send fails if the client takes nothing for Limits.Transfer.
func (o *output) send(p []byte) error {
	for {
		_ = o.Conn.SetWriteDeadline(time.Now().Add(o.server.config.Limits.Transfer))
		n, err := o.Conn.Write(p)
		if p = p[n:]; n == 0 || !errors.Is(err, os.ErrDeadlineExceeded) {
			return err
		}
	}
}

func (o *output) drain() {
	o.mu.Lock()
	defer o.mu.Unlock()
	for len(o.backlog) > 0 {
		next := o.backlog[0]
		if o.err == nil {
			o.mu.Unlock()
			err := o.send(next)
			o.mu.Lock()
			if o.err = err; err != nil {
				_ = o.Conn.Close()
			}
		}
		o.backlog[0], o.backlog, o.bytes = nil, o.backlog[1:], o.bytes-len(next)
		o.server.release(len(next))
		o.changed.Broadcast()
	}
	o.backlog, o.deadline = nil, time.Time{}
}

// SetWriteDeadline keeps TLS, which sets one to say goodbye, from cutting the backlog short.
func (o *output) SetWriteDeadline(time.Time) error { return nil }

// Close sends the backlog first.
func (o *output) Close() error {
	o.mu.Lock()
	defer o.mu.Unlock()
	for len(o.backlog) > 0 {
		o.changed.Wait()
	}
	return o.Conn.Close()
}
