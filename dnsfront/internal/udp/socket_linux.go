package udp

import (
	"errors"
	"net"
	"net/netip"
	"os"
	"runtime"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// batchSize is the most datagrams in one system call.
	batchSize  = 64
	maxSockets = 16
)

// socketCount is one for each core. The kernel spreads clients over them.
func socketCount() int { return min(runtime.GOMAXPROCS(0), maxSockets) }

func setOption(raw syscall.RawConn, level, option, value int) error {
	var err error
	failure := raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), level, option, value) })
	return errors.Join(failure, os.NewSyscallError("setsockopt", err))
}

func control(_, _ string, raw syscall.RawConn) error {
	return setOption(raw, unix.SOL_SOCKET, unix.SO_REUSEPORT, 1)
}

type socket struct {
	conn *net.UDPConn
	raw  syscall.RawConn
}

func newSocket(conn *net.UDPConn, address netip.Addr) (*socket, error) {
	raw, err := conn.SyscallConn()
	// A client takes a reply only from the address that it asked, so a socket
	// with many addresses must learn which that was.
	switch {
	case err != nil:
	case address == netip.IPv4Unspecified():
		err = setOption(raw, unix.IPPROTO_IP, unix.IP_PKTINFO, 1)
	case address.IsUnspecified():
		err = setOption(raw, unix.IPPROTO_IPV6, unix.IPV6_RECVPKTINFO, 1)
	}
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return &socket{conn, raw}, nil
}

func (s *socket) close() { _ = s.conn.Close() }

// Peer is the sender of a request. A copy stays valid after the handler has returned.
type Peer struct {
	socket *socket
	// address has room for either family.
	address       unix.RawSockaddrInet6
	addressLength uint32
	// local is the control message that names the address which was asked.
	local struct {
		header unix.Cmsghdr
		data   [24]byte
	}
	localLength int
}

// Addr returns the sender's address.
func (p *Peer) Addr() netip.Addr {
	if p.address.Family == unix.AF_INET {
		return netip.AddrFrom4((*unix.RawSockaddrInet4)(unsafe.Pointer(&p.address)).Addr)
	}
	return netip.AddrFrom16(p.address.Addr).Unmap()
}

// Send sends a reply. Like any datagram it may be lost.
func (p *Peer) Send(reply []byte) {
	messages := make([]message, 1)
	messages[0].set(p, new(unix.Iovec), reply)
	p.socket.newWriter().write(messages)
}

// received notes what the kernel said of a request.
func (p *Peer) received(header *unix.Msghdr) {
	p.addressLength, p.localLength = header.Namelen, int(header.Controllen)
	// The reply keeps the address but not the interface, which routing chooses.
	switch data := unsafe.Pointer(&p.local.data); {
	case p.localLength == 0:
	case p.local.header.Level == unix.IPPROTO_IP:
		(*unix.Inet4Pktinfo)(data).Ifindex = 0
	default:
		if info := (*unix.Inet6Pktinfo)(data); !netip.AddrFrom16(info.Addr).IsLinkLocalUnicast() {
			info.Ifindex = 0
		}
	}
}

// message is the kernel's struct mmsghdr.
type message struct {
	header unix.Msghdr
	length uint32
}

func (m *message) set(p *Peer, vector *unix.Iovec, data []byte) {
	vector.Base = unsafe.SliceData(data)
	vector.SetLen(len(data))
	m.header = unix.Msghdr{Name: (*byte)(unsafe.Pointer(&p.address)), Namelen: p.addressLength, Iov: vector, Iovlen: 1}
	if p.localLength > 0 {
		m.header.Control = (*byte)(unsafe.Pointer(&p.local))
		m.header.SetControllen(p.localLength)
	}
}

// transfer calls recvmmsg or sendmmsg. They never block here, so the scheduler need not be told.
func transfer(call, fd uintptr, messages []message) (int, syscall.Errno) {
	n, _, errno := unix.RawSyscall6(call, fd, uintptr(unsafe.Pointer(&messages[0])), uintptr(len(messages)), 0, 0, 0)
	return int(n), errno
}

// writer sends batches without allocating.
type writer struct {
	raw     syscall.RawConn
	pending []message
	flush   func(fd uintptr)
}

func (s *socket) newWriter() *writer {
	w := &writer{raw: s.raw}
	w.flush = func(fd uintptr) {
		for len(w.pending) > 0 {
			n, errno := transfer(unix.SYS_SENDMMSG, fd, w.pending)
			if errno != 0 { // One client's reply is lost, and holds up no other's.
				n = 1
			}
			w.pending = w.pending[n:]
		}
	}
	return w
}

func (w *writer) write(messages []message) {
	w.pending = messages
	_ = w.raw.Control(w.flush) // It fails only once the socket is closed.
}

// slot is the memory for one request of a batch and its reply.
type slot struct {
	peer    Peer
	in, out unix.Iovec
	reply   [MaxReply]byte
	request [maxRequest]byte
}

func (s *slot) expect(m *message) {
	s.peer.addressLength, s.peer.localLength = unix.SizeofSockaddrInet6, int(unsafe.Sizeof(s.peer.local))
	m.set(&s.peer, &s.in, s.request[:])
}

func (s *socket) serve(handle Handler) error {
	slots, requests, replies := make([]slot, batchSize), make([]message, batchSize), make([]message, batchSize)
	for i := range slots {
		slots[i].peer.socket = s
		slots[i].expect(&requests[i])
	}
	var count int
	var errno syscall.Errno
	receive := func(fd uintptr) bool {
		count, errno = transfer(unix.SYS_RECVMMSG, fd, requests)
		return errno != unix.EAGAIN
	}
	w := s.newWriter()
	for {
		if err := s.raw.Read(receive); err != nil {
			return err
		}
		if errno == unix.EINTR || errno == unix.ENOMEM || errno == unix.ENOBUFS {
			continue
		}
		if errno != 0 {
			return os.NewSyscallError("recvmmsg", errno)
		}
		ready := 0
		for i := range count {
			slot, request := &slots[i], &requests[i]
			slot.peer.received(&request.header)
			if reply := handle(slot.request[:request.length], slot.reply[:0], &slot.peer); reply != nil {
				replies[ready].set(&slot.peer, &slot.out, reply)
				ready++
			}
			slot.expect(request)
		}
		w.write(replies[:ready])
	}
}
