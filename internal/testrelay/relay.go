// Package testrelay puts a faulty network between a test's clients and its
// server: a TCP relay on loopback that can fall silent, lag or lose connections.
//
// Clients learn of replicas that they were not given, and may find a way round
// a relay. For a client in the test's own process, set client.Config.Dial to
// [Relay.Dial]. For another, have the replica advertise the relay:
//
//	relay := testrelay.Listen(t)
//	cell := chubbytest.StartWith(t, 1, func(c *core.Config) { c.Advertise = relay.Address() })
//	relay.Forward(cell.Addresses()[0])
package testrelay

import (
	"context"
	"net"
	"sync"
	"testing"
	"time"
)

// Direction is the traffic that a fault applies to.
type Direction int

// The directions.
const (
	ToServer Direction = 1 << iota
	ToClient
	Both = ToServer | ToClient
)

// Relay forwards TCP connections to one server. It is safe for concurrent use.
type Relay struct {
	listener net.Listener
	workers  sync.WaitGroup

	mu       sync.Mutex
	changed  *sync.Cond // a fault was healed, or a connection ended
	target   string
	silent   Direction
	delays   map[Direction]time.Duration
	links    map[*link]struct{}
	accepted int
	stopped  bool
}

// Start starts a relay to a server. It stops when the test ends.
func Start(t testing.TB, server string) *Relay {
	t.Helper()
	r := Listen(t)
	r.Forward(server)
	return r
}

// Listen starts a relay that closes every connection until Forward is called.
func Listen(t testing.TB) *Relay {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatalf("starting a relay: %v", err)
	}
	r := &Relay{listener: listener, delays: map[Direction]time.Duration{}, links: map[*link]struct{}{}}
	r.changed = sync.NewCond(&r.mu)
	r.workers.Go(r.accept)
	t.Cleanup(func() {
		r.update(func() { r.stopped = true })
		_ = listener.Close()
		r.Drop()
		r.workers.Wait()
	})
	return r
}

// Address is the host:port that clients dial.
func (r *Relay) Address() string { return r.listener.Addr().String() }

// Forward sets the server that new connections go to.
func (r *Relay) Forward(server string) { r.update(func() { r.target = server }) }

// Dial connects to any server by way of the relay's faults.
func (r *Relay) Dial(ctx context.Context, server string) (net.Conn, error) {
	far, err := new(net.Dialer).DialContext(ctx, "tcp", server)
	if err != nil {
		return nil, err
	}
	client, near := net.Pipe()
	r.join(near, far)
	return client, nil
}

// Blackhole stops all traffic in a direction, on old and new connections, and
// resets nothing: not even a close gets through. As with TCP across a
// partition, what was sent meanwhile arrives after Heal.
func (r *Relay) Blackhole(direction Direction) { r.update(func() { r.silent |= direction }) }

// Delay makes traffic in a direction arrive late, in order.
func (r *Relay) Delay(direction Direction, delay time.Duration) {
	r.update(func() {
		r.delays[direction&ToServer] = delay
		r.delays[direction&ToClient] = delay
	})
}

// Heal ends every Blackhole and Delay.
func (r *Relay) Heal() {
	r.update(func() {
		r.silent = 0
		clear(r.delays)
	})
}

// Drop closes the open connections. What they held back is lost. New ones are accepted.
func (r *Relay) Drop() {
	r.update(func() {
		for l := range r.links {
			l.close()
		}
	})
}

// Strand silences the open connections for good, as a firewall that has
// forgotten them does. New ones work.
func (r *Relay) Strand() {
	r.update(func() {
		for l := range r.links {
			l.stranded = true
		}
	})
}

// Accepted counts the connections relayed so far.
func (r *Relay) Accepted() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.accepted
}

// Held counts the bytes in a direction that have been sent and not yet passed on.
func (r *Relay) Held(direction Direction) int {
	r.mu.Lock()
	defer r.mu.Unlock()
	held := 0
	for l := range r.links {
		held += l.held[direction&ToServer] + l.held[direction&ToClient]
	}
	return held
}

func (r *Relay) update(change func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	change()
	r.changed.Broadcast()
}

func (r *Relay) accept() {
	for {
		client, err := r.listener.Accept()
		if err != nil {
			return
		}
		var target string
		r.update(func() { target = r.target })
		if server, err := net.DialTimeout("tcp", target, dialTimeout); err == nil {
			r.join(client, server)
		} else {
			_ = client.Close()
		}
	}
}
