//go:build !linux

package udp

import (
	"errors"
	"net"
	"net/netip"
	"syscall"
)

func socketCount() int { return 1 }

func control(_, _ string, _ syscall.RawConn) error { return nil }

type socket struct{ conn *net.UDPConn }

func newSocket(conn *net.UDPConn, _ netip.Addr) (*socket, error) { return &socket{conn}, nil }

func (s *socket) close() { _ = s.conn.Close() }

// Peer is the sender of a request. A copy stays valid after the handler has returned.
type Peer struct {
	socket  *socket
	address netip.AddrPort
}

// Addr returns the sender's address.
func (p *Peer) Addr() netip.Addr { return p.address.Addr().Unmap().WithZone("") }

// Send sends a reply. Like any datagram it may be lost.
func (p *Peer) Send(reply []byte) { _, _ = p.socket.conn.WriteToUDPAddrPort(reply, p.address) }

func (s *socket) serve(handle Handler) error {
	request, buf := make([]byte, maxRequest), make([]byte, MaxReply)
	peer := &Peer{socket: s}
	for {
		n, address, err := s.conn.ReadFromUDPAddrPort(request)
		if errors.Is(err, net.ErrClosed) {
			return err
		}
		if err != nil { // Some systems report here that an earlier reply was not delivered.
			continue
		}
		peer.address = address
		if reply := handle(request[:n], buf[:0], peer); reply != nil {
			peer.Send(reply)
		}
	}
}
