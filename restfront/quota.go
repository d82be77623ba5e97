package restfront

import (
	"net"
	"sync"
	"time"

	"github.com/chubby/chubby/api"
)

// quota counts things in use. Past its limit it refuses, and never queues.
type quota struct {
	used chan struct{}
	what string
}

func newQuota(limit int, what string) quota { return quota{make(chan struct{}, limit), what} }

func (q quota) take() error {
	select {
	case q.used <- struct{}{}:
		return nil
	default:
		err := api.Errorf(api.ErrOverLimit, "this server is at its limit of %d %s", cap(q.used), q.what)
		err.RetryAfter = time.Second
		return err
	}
}

func (q quota) release() { <-q.used }

// cappedListener closes connections past its quota at once, so that their
// callers can try another server instead of waiting in the backlog.
type cappedListener struct {
	net.Listener
	quota quota
}

func (l *cappedListener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		if tcp, ok := conn.(*net.TCPConn); ok && l.quota.take() == nil {
			return &countedConn{tcp, sync.OnceFunc(l.quota.release)}, nil
		}
		_ = conn.Close()
	}
}

// countedConn keeps TCP's CloseWrite, with which net/http gets a refusal to a
// caller that is still sending.
type countedConn struct {
	*net.TCPConn
	release func()
}

func (c *countedConn) Close() error {
	c.release()
	return c.TCPConn.Close()
}
