package network

import (
	"bufio"
	"bytes"
	"context"
	"crypto/tls"
	"io"
	"math/rand/v2"
	"net"
	"regexp"
	"strings"
	"sync"
	"time"

	"github.com/chubby/chubby/internal/testport"
	"github.com/chubby/chubby/internal/tlsfiles"
)

const (
	// nameMark starts the line with which a caller gives its name. No protocol here starts with it.
	nameMark = "\x00"
	// A relay holds at most this much in each direction, and then stops reading.
	packetBytes = 32 << 10
	heldPackets = 512
)

// Dial returns a dialler whose connections to an address from Serve are those of
// the named node. It works from any process.
func Dial(node string) func(context.Context, string) (net.Conn, error) {
	return func(ctx context.Context, address string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, "tcp", address)
		if err != nil {
			return nil, err
		}
		if _, err := io.WriteString(conn, nameMark+node+"\n"); err != nil {
			_ = conn.Close()
			return nil, err
		}
		return conn, nil
	}
}

// peerHeader is in every request that carries raft messages. All replicas dial
// one address for a peer, so only this tells them apart.
var peerHeader = regexp.MustCompile(`(?i)\r\nX-PeerURLs: https?://(\S+)\r\n`)

// relay carries one connection.
type relay struct {
	network        *Network
	callee, target string
	peer           bool
	secure         *tlsfiles.Source
	// caller is guarded by network.mu. It is empty while a peer has sent only
	// etcd's health probes, which share their connections with raft.
	caller string
}

// packet is what one read returned. It has no data at the end of the stream.
type packet struct {
	data []byte
	due  time.Time
	direction
}

func (r *relay) run(ctx context.Context, front net.Conn) {
	var workers sync.WaitGroup
	defer workers.Wait()
	ctx, hangUp := context.WithCancel(ctx)
	defer hangUp()
	closeAtEnd(ctx, front)
	if r.secure != nil {
		front = tls.Server(front, r.secure.Server())
	}

	requests := bufio.NewReader(front)
	if !r.peer {
		r.caller = readName(requests)
		if !r.network.awaitOpen(ctx, direction{r.caller, r.callee}) {
			return
		}
	}
	back, err := new(net.Dialer).DialContext(ctx, "tcp", r.target)
	if err != nil {
		return
	}
	closeAtEnd(ctx, back)
	if r.secure != nil {
		config := r.secure.Client()
		config.ServerName = testport.Host
		back = tls.Client(back, config)
	}

	inward, outward := make(chan packet, heldPackets), make(chan packet, heldPackets)
	workers.Go(func() { r.collect(ctx, requests, inward, true) })
	workers.Go(func() { r.collect(ctx, back, outward, false) })
	workers.Go(func() {
		defer hangUp()
		r.deliver(ctx, inward, back)
	})
	r.deliver(ctx, outward, front)
}

func closeAtEnd(ctx context.Context, conn net.Conn) {
	context.AfterFunc(ctx, func() { _ = conn.Close() })
}

func readName(from *bufio.Reader) string {
	if first, _ := from.Peek(1); string(first) != nameMark {
		return Stranger
	}
	line, _ := from.ReadString('\n') // A broken connection shows again in the next read.
	return strings.Trim(line, nameMark+"\n")
}

func (r *relay) collect(ctx context.Context, from io.Reader, to chan<- packet, inward bool) {
	buffer := make([]byte, packetBytes)
	for {
		size, _ := from.Read(buffer)
		select {
		case to <- r.address(bytes.Clone(buffer[:size]), inward):
		case <-ctx.Done():
			return
		}
		if size == 0 {
			return
		}
	}
}

func (r *relay) address(data []byte, inward bool) packet {
	n := r.network
	n.mu.Lock()
	defer n.mu.Unlock()
	if inward && r.caller == "" {
		if match := peerHeader.FindSubmatch(data); match != nil {
			r.caller = n.peers[string(match[1])]
		}
	}
	p := packet{data: data, direction: direction{r.callee, r.caller}}
	if inward {
		p.direction = direction{r.caller, r.callee}
	}
	if n.delay > 0 {
		p.due = time.Now().Add(n.delay/2 + rand.N(n.delay/2))
	}
	return p
}

func (r *relay) deliver(ctx context.Context, from <-chan packet, to io.Writer) {
	for {
		var p packet
		select {
		case p = <-from:
		case <-ctx.Done():
			return
		}
		time.Sleep(time.Until(p.due))
		if !r.network.awaitOpen(ctx, p.direction) || len(p.data) == 0 {
			return
		}
		if _, err := to.Write(p.data); err != nil {
			return
		}
	}
}
