package tcp

import (
	"container/list"
	"net"
	"sync"
)

// Limit returns a listener that keeps at most limit connections open. To admit
// another it closes the one that has gone longest without a reply, so clients
// that connect and say nothing cannot keep the others out.
func Limit(listener net.Listener, limit int) net.Listener {
	return &limited{Listener: listener, limit: limit}
}

type limited struct {
	net.Listener
	limit int

	mu sync.Mutex
	// open holds each *tracked, the one written to most recently last.
	open list.List
}

func (l *limited) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	c := &tracked{Conn: conn, owner: l}
	var idlest *tracked
	l.mu.Lock()
	if l.open.Len() >= l.limit {
		idlest = l.open.Remove(l.open.Front()).(*tracked)
	}
	c.place = l.open.PushBack(c)
	l.mu.Unlock()
	if idlest != nil {
		_ = idlest.Close()
	}
	return c, nil
}

type tracked struct {
	net.Conn
	owner *limited
	place *list.Element
}

func (c *tracked) Write(data []byte) (int, error) {
	c.owner.mu.Lock()
	c.owner.open.MoveToBack(c.place)
	c.owner.mu.Unlock()
	return c.Conn.Write(data)
}

func (c *tracked) Close() error {
	c.owner.mu.Lock()
	c.owner.open.Remove(c.place)
	c.owner.mu.Unlock()
	return c.Conn.Close()
}
