// Package tcp carries DNS messages over TCP (RFC 7766), within bounds on
// connections and on time.
package tcp

import (
	"bufio"
	"context"
	"encoding/binary"
	"io"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"
)

// acceptRetry is the pause after a failed accept, as when file descriptors have run out.
const acceptRetry = 50 * time.Millisecond

// Handler answers one request by calling send, any number of times. An error closes the connection.
type Handler func(request []byte, send func(reply []byte) error) error

// Serve answers the listener's connections until ctx ends, and then closes it
// and them. A client has timeout to send each whole request and to take each reply.
func Serve(ctx context.Context, listener net.Listener, timeout time.Duration, newHandler func(client netip.Addr) Handler) {
	defer context.AfterFunc(ctx, func() { _ = listener.Close() })()
	var connections sync.WaitGroup
	defer connections.Wait()
	for ctx.Err() == nil {
		conn, err := listener.Accept()
		if err != nil {
			select {
			case <-ctx.Done():
			case <-time.After(acceptRetry):
			}
			continue
		}
		connections.Go(func() {
			defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
			converse(conn, timeout, newHandler(ClientAddr(conn.RemoteAddr().String())))
			_ = conn.Close()
		})
	}
	_ = listener.Close()
}

// ClientAddr returns the host of a connection's remote address, as access lists spell it.
func ClientAddr(remote string) netip.Addr {
	address, _ := netip.ParseAddrPort(remote) // The zero address is on no list.
	return address.Addr().Unmap().WithZone("")
}

func converse(conn net.Conn, timeout time.Duration, handle Handler) {
	in := bufio.NewReader(conn)
	var request, frame []byte
	send := func(reply []byte) error {
		frame = append(binary.BigEndian.AppendUint16(frame[:0], uint16(len(reply))), reply...)
		if err := conn.SetWriteDeadline(time.Now().Add(timeout)); err != nil {
			return err
		}
		_, err := conn.Write(frame)
		return err
	}
	var prefix [2]byte
	for conn.SetReadDeadline(time.Now().Add(timeout)) == nil {
		if _, err := io.ReadFull(in, prefix[:]); err != nil {
			return
		}
		length := int(binary.BigEndian.Uint16(prefix[:]))
		request = slices.Grow(request[:0], length)[:length]
		if _, err := io.ReadFull(in, request); err != nil || handle(request, send) != nil {
			return
		}
	}
}
