package resp

import (
	"context"
	"sync"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
)

const (
	maxHoldsPerConnection = 1024
	// closeTimeout bounds the wait for the cell to close a handle, which goes on in the background.
	closeTimeout = 2 * time.Second
)

// hold is a lock that CHUBBY.LOCK has taken.
type hold struct {
	handle client.Handle
	caller client.Credentials
	delay  time.Duration
}

// locks are the holds of all connections, so that a client with a pool may unlock on another than it locked on.
type locks struct {
	// releasing counts the holds whose connections have gone.
	releasing sync.WaitGroup

	mu     sync.Mutex
	owners map[api.Sequencer]*conn
	holds  map[*conn]map[api.Sequencer]hold
}

func (l *locks) full(c *conn) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.holds[c]) >= maxHoldsPerConnection
}

func (l *locks) add(c *conn, sequencer api.Sequencer, h hold) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.holds[c] == nil {
		l.holds[c] = map[api.Sequencer]hold{}
	}
	l.owners[sequencer], l.holds[c][sequencer] = c, h
}

// take removes a hold, if it is the caller's. A sequencer is shown to others, so it is no proof of that.
func (l *locks) take(sequencer api.Sequencer, caller client.Credentials) (client.Handle, bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	holds := l.holds[l.owners[sequencer]]
	h, ok := holds[sequencer]
	if !ok || h.caller != caller {
		return client.Handle{}, false
	}
	delete(holds, sequencer)
	delete(l.owners, sequencer)
	return h.handle, true
}

// orphan frees the locks of a connection that has ended, each after its
// lock-delay: the client may be at work, and not know yet (§2.4).
func (l *locks) orphan(c *conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for sequencer, h := range l.holds[c] {
		delete(l.owners, sequencer)
		l.releasing.Go(func() {
			time.Sleep(h.delay)
			closeHandle(h.handle)
		})
	}
	delete(l.holds, c)
}

func closeHandle(handle client.Handle) {
	ctx, cancel := context.WithTimeout(context.Background(), closeTimeout)
	defer cancel()
	handle.Close(ctx)
}
