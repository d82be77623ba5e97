// Package network is a network of named nodes that a test can break, without
// root. Every connection passes through a relay that knows who is calling.
package network

import (
	"context"
	"net"
	"sync"
	"testing"
	"time"

	"github.com/chubby/chubby/internal/testport"
	"github.com/chubby/chubby/internal/tlsfiles"
)

// Stranger is the name of every caller that does not give one, such as chubbyctl.
const Stranger = "stranger"

type direction struct{ from, to string }

// Network is safe for concurrent use. It ends with its test.
type Network struct {
	t      testing.TB
	relays sync.WaitGroup

	mu sync.Mutex
	// changed is closed and replaced when the network is healed.
	changed chan struct{}
	cut     map[direction]bool
	delay   time.Duration
	// era ends at the next Reset, and every connection with it.
	era    context.Context
	endEra context.CancelFunc
	// peers maps the address of a peer relay to its node.
	peers map[string]string
}

// New returns a network with nothing wrong.
func New(t testing.TB) *Network {
	n := &Network{t: t, changed: make(chan struct{}), cut: map[direction]bool{}, peers: map[string]string{}}
	n.era, n.endEra = context.WithCancel(context.Background())
	t.Cleanup(func() {
		n.Reset()
		n.relays.Wait()
	})
	return n
}

// Serve returns the address of a relay to a node's port at target. Callers are
// told apart if they connect with Dial.
func (n *Network) Serve(node, target string) string {
	n.t.Helper()
	return n.listen(relay{callee: node, target: target})
}

// ServePeer is Serve for a replica's peer port. The address must be the one in
// --members, since that is how the replica names itself when it calls others.
// If the port has TLS, secure holds a replica's certificate, with which the relay
// ends each connection and starts another.
func (n *Network) ServePeer(node, target string, secure *tlsfiles.Source) string {
	n.t.Helper()
	address := n.listen(relay{callee: node, target: target, peer: true, secure: secure})
	n.mu.Lock()
	defer n.mu.Unlock()
	n.peers[address] = node
	return address
}

func (n *Network) listen(model relay) string {
	n.t.Helper()
	model.network = n
	listener, err := net.Listen("tcp", testport.Address(0))
	if err != nil {
		n.t.Fatal(err)
	}
	stopped := make(chan struct{})
	n.t.Cleanup(func() {
		_ = listener.Close()
		<-stopped
	})
	go func() {
		defer close(stopped)
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			n.mu.Lock()
			era := n.era
			n.mu.Unlock()
			r := model
			n.relays.Go(func() { r.run(era, conn) })
		}
	}()
	return listener.Addr().String()
}

// Mute holds back what any of from sends to any of to. As with TCP, nobody is
// told, and what was sent arrives late if the connection outlives the fault.
func (n *Network) Mute(from, to []string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, a := range from {
		for _, b := range to {
			n.cut[direction{a, b}] = a != b
		}
	}
}

// Partition is Mute in both directions.
func (n *Network) Partition(a, b []string) {
	n.Mute(a, b)
	n.Mute(b, a)
}

// Delay makes everything take between half of most and most to arrive.
func (n *Network) Delay(most time.Duration) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.delay = most
}

// Reset closes every connection, and loses whatever was held back.
func (n *Network) Reset() {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.endEra()
	n.era, n.endEra = context.WithCancel(context.Background())
}

// Heal ends every partition and delay.
func (n *Network) Heal() {
	n.mu.Lock()
	defer n.mu.Unlock()
	clear(n.cut)
	n.delay = 0
	close(n.changed)
	n.changed = make(chan struct{})
}

// awaitOpen reports false if ctx ends first.
func (n *Network) awaitOpen(ctx context.Context, d direction) bool {
	for ctx.Err() == nil {
		n.mu.Lock()
		cut, changed := n.cut[d], n.changed
		n.mu.Unlock()
		if !cut {
			return true
		}
		select {
		case <-changed:
		case <-ctx.Done():
		}
	}
	return false
}
