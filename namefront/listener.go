package namefront

import (
	"net"
	"sync"
)

// cappedListener closes connections past its limit at once, so that their
// clients move on to another server. It also closes those it has let in when
// told to, because gRPC's Stop would wait for any that never begin to speak.
type cappedListener struct {
	net.Listener
	limit int

	mu   sync.Mutex
	open map[*countedConn]struct{}
}

func (l *cappedListener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		if counted := (&countedConn{conn, l}); l.admit(counted) {
			return counted, nil
		}
		_ = conn.Close()
	}
}

func (l *cappedListener) admit(conn *countedConn) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.open) >= l.limit {
		return false
	}
	l.open[conn] = struct{}{}
	return true
}

func (l *cappedListener) closeConnections() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for conn := range l.open {
		_ = conn.Conn.Close()
	}
}

type countedConn struct {
	net.Conn
	listener *cappedListener
}

func (c *countedConn) Close() error {
	c.listener.mu.Lock()
	delete(c.listener.open, c)
	c.listener.mu.Unlock()
	return c.Conn.Close()
}
