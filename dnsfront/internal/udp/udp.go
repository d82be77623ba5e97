// Package udp serves datagrams: in batches on Linux, and one by one elsewhere.
package udp

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"sync"
)

const (
	// maxRequest is the longest datagram that is read whole.
	maxRequest = 4096
	// MaxReply is the capacity of the buffer that a Handler is given.
	MaxReply = 1280
	// socketBuffer rides out a burst. The system may allow less.
	socketBuffer = 4 << 20
)

// Handler returns the reply to a request, or nil for none now. It may build
// the reply in buf, must not block, and may keep none of its arguments.
type Handler func(request, buf []byte, from *Peer) []byte

// Server is the sockets of one address.
type Server struct {
	sockets []*socket
}

// Listen binds address, whose port is not 0. The unspecified IPv6 address serves IPv4 too.
func Listen(address netip.AddrPort) (*Server, error) {
	network := "udp"
	if address.Addr().Is4() {
		network = "udp4"
	}
	s := &Server{}
	for range socketCount() {
		config := net.ListenConfig{Control: control}
		conn, err := config.ListenPacket(context.Background(), network, address.String())
		var sock *socket
		if err == nil {
			udp := conn.(*net.UDPConn)
			// The defaults serve, only with less room for bursts.
			_, _ = udp.SetReadBuffer(socketBuffer), udp.SetWriteBuffer(socketBuffer)
			sock, err = newSocket(udp, address.Addr())
		}
		if err != nil {
			s.Close()
			return nil, err
		}
		s.sockets = append(s.sockets, sock)
	}
	return s, nil
}

// Serve answers requests until ctx ends or a socket fails. Each goroutine gets a handler of its own.
func (s *Server) Serve(ctx context.Context, newHandler func() Handler) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	failures := make([]error, len(s.sockets))
	var workers sync.WaitGroup
	for i, sock := range s.sockets {
		workers.Go(func() {
			defer cancel()
			if err := sock.serve(newHandler()); ctx.Err() == nil {
				failures[i] = err
			}
		})
	}
	<-ctx.Done()
	s.Close()
	workers.Wait()
	return errors.Join(failures...)
}

// Close frees the address.
func (s *Server) Close() {
	for _, sock := range s.sockets {
		sock.close()
	}
}
