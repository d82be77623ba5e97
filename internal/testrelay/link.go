package testrelay

import (
	"net"
	"sync"
	"time"
)

const (
	chunkSize = 32 << 10
	// Past this many chunks held back, the sender feels TCP's own back pressure.
	maxChunks   = 1024
	dialTimeout = 5 * time.Second
)

// link is one relayed connection. The relay's mutex guards its fields.
type link struct {
	client, server net.Conn
	done           chan struct{}
	closed         bool
	stranded       bool
	held           map[Direction]int
}

// chunk is what one read returned. Without data it marks the end of the stream.
type chunk struct {
	data []byte
	due  time.Time
}

func (l *link) close() {
	if !l.closed {
		l.closed = true
		close(l.done)
		_ = l.client.Close()
		_ = l.server.Close()
	}
}

// join starts to relay between two connections.
func (r *Relay) join(client, server net.Conn) {
	l := &link{client: client, server: server, done: make(chan struct{}), held: map[Direction]int{}}
	r.update(func() {
		if r.stopped {
			l.close()
			return
		}
		r.accepted++
		r.links[l] = struct{}{}
		r.workers.Go(func() { r.serve(l) })
	})
}

func (r *Relay) serve(l *link) {
	client, server := l.client, l.server
	up, down := make(chan chunk, maxChunks), make(chan chunk, maxChunks)
	var pumps sync.WaitGroup
	pumps.Go(func() { r.read(l, ToServer, client, up) })
	pumps.Go(func() { r.write(l, ToServer, up, server) })
	pumps.Go(func() { r.read(l, ToClient, server, down) })
	pumps.Go(func() { r.write(l, ToClient, down, client) })
	pumps.Wait()
	r.update(func() { delete(r.links, l) })
}

func (r *Relay) read(l *link, direction Direction, from net.Conn, queue chan<- chunk) {
	buffer := make([]byte, chunkSize)
	for {
		n, err := from.Read(buffer) // gives data or an error, never both
		if n == 0 && err == nil {
			continue
		}
		next := chunk{data: append([]byte(nil), buffer[:n]...)}
		r.mu.Lock()
		next.due = time.Now().Add(r.delays[direction])
		l.held[direction] += n
		r.mu.Unlock()
		select {
		case queue <- next:
		case <-l.done:
			return
		}
		if n == 0 {
			return
		}
	}
}

func (r *Relay) write(l *link, direction Direction, queue <-chan chunk, to net.Conn) {
	defer r.update(l.close)
	for {
		var next chunk
		select {
		case next = <-queue:
		case <-l.done:
			return
		}
		if !r.await(l, direction, next) || len(next.data) == 0 {
			return
		}
		if _, err := to.Write(next.data); err != nil {
			return
		}
	}
}

// await waits until a chunk may pass, and reports false if the link closed first.
func (r *Relay) await(l *link, direction Direction, next chunk) bool {
	if wait := time.Until(next.due); wait > 0 {
		select {
		case <-time.After(wait):
		case <-l.done:
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for !l.closed && (l.stranded || r.silent&direction != 0) {
		r.changed.Wait()
	}
	l.held[direction] -= len(next.data)
	return !l.closed
}
