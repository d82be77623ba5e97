// Package listen bounds the connections of a TCP listener.
package listen

import (
	"net"
	"sync"
)

// Capped closes connections past its limit at once, so that their clients move on to another server.
type Capped struct {
	net.Listener
	limit int

	mu   sync.Mutex
	open map[*conn]struct{}
}

// Cap returns a listener with at most limit connections.
func Cap(listener net.Listener, limit int) *Capped {
	return &Capped{Listener: listener, limit: limit, open: map[*conn]struct{}{}}
}

// Accept returns the next connection that there is room for.
func (l *Capped) Accept() (net.Conn, error) {
	for {
		accepted, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		if counted := (&conn{accepted, l}); l.admit(counted) {
			return counted, nil
		}
		_ = accepted.Close()
	}
}

func (l *Capped) admit(c *conn) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.open) >= l.limit {
		return false
	}
	l.open[c] = struct{}{}
	return true
}

// CloseConnections closes every connection. gRPC's Stop would wait for those that never begin to speak.
func (l *Capped) CloseConnections() { l.CloseIf(func(net.Addr) bool { return true }) }

// CloseIf closes the connections from the addresses that are chosen.
func (l *Capped) CloseIf(chosen func(remote net.Addr) bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for c := range l.open {
		if chosen(c.RemoteAddr()) {
			_ = c.Conn.Close()
		}
	}
}

type conn struct {
	net.Conn
	listener *Capped
}

func (c *conn) Close() error {
	c.listener.mu.Lock()
	delete(c.listener.open, c)
	c.listener.mu.Unlock()
	return c.Conn.Close()
}
