//nolint:gosec // No library offers recvmmsg outside Go's poller, and the kernel's structures need unsafe.
package udp

import (
	"errors"
	"net"
	"net/netip"
	"os"
	"runtime"
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// batchSize is the most datagrams in one system call.
	batchSize  = 64
	maxSockets = 16
	// busyBatch is the size of batch after which the next is left to gather, for
	// gatherTime and the kernel's timer slack, which is about as long again.
	busyBatch  = 4
	gatherTime = 50 * time.Microsecond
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

// socket blocks in the kernel, outside Go's poller. That makes a batch two system
// calls instead of five, and no reply that leaves wakes the poller.
type socket struct {
	file   *os.File
	raw    syscall.RawConn
	closed atomic.Bool
}

func newSocket(conn *net.UDPConn, address netip.Addr) (*socket, error) {
	defer conn.Close()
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
		return nil, err
	}
	// No reply is large enough to need fragments, so none is split, whatever ICMP claims (RFC 9715).
	_ = setOption(raw, unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_PROBE)
	var copied int
	failure := raw.Control(func(fd uintptr) { copied, err = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0) })
	if err = errors.Join(failure, os.NewSyscallError("fcntl", err)); err != nil {
		return nil, err
	}
	err = unix.SetNonblock(copied, false)
	s := &socket{file: os.NewFile(uintptr(copied), "udp")}
	if err == nil {
		s.raw, err = s.file.SyscallConn()
	}
	if err != nil {
		return nil, errors.Join(err, s.file.Close())
	}
	return s, nil
}

func (s *socket) close() {
	s.closed.Store(true)
	// This wakes the reader, though it reports that the socket is not connected.
	_ = s.raw.Control(func(fd uintptr) { _ = unix.Shutdown(int(fd), unix.SHUT_RD) })
	_ = s.file.Close()
}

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
	_ = p.socket.raw.Control(func(fd uintptr) { send(fd, messages) }) // It fails only once the socket is closed.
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

// receive returns the next batch, given the size of the last. Being woken costs
// more than answering, so while queries come thick it lets them gather, as a
// network card does. A client that waits for each reply is never made to wait.
func receive(fd uintptr, messages []message, last int) (int, syscall.Errno) {
	if last >= busyBatch {
		if last < batchSize/2 {
			pause := unix.NsecToTimespec(int64(gatherTime))
			_, _, _ = unix.RawSyscall(unix.SYS_NANOSLEEP, uintptr(unsafe.Pointer(&pause)), 0, 0)
		}
		n, _, errno := unix.RawSyscall6(unix.SYS_RECVMMSG, fd, uintptr(unsafe.Pointer(&messages[0])), uintptr(len(messages)), unix.MSG_DONTWAIT, 0, 0)
		if errno != unix.EAGAIN {
			return int(n), errno
		}
	}
	n, _, errno := unix.Syscall6(unix.SYS_RECVMMSG, fd, uintptr(unsafe.Pointer(&messages[0])), uintptr(len(messages)), unix.MSG_WAITFORONE, 0, 0)
	return int(n), errno
}

// send never blocks, so the scheduler need not be told of its calls.
func send(fd uintptr, messages []message) {
	for len(messages) > 0 {
		n, _, errno := unix.RawSyscall6(unix.SYS_SENDMMSG, fd, uintptr(unsafe.Pointer(&messages[0])), uintptr(len(messages)), unix.MSG_DONTWAIT, 0, 0)
		if errno != 0 { // One client's reply is lost, and holds up no other's.
			n = 1
		}
		messages = messages[n:]
	}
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

func (s *socket) serve(handle Handler) (err error) {
	failure := s.raw.Control(func(fd uintptr) { err = s.serveBatches(fd, handle) })
	return errors.Join(failure, err)
}

func (s *socket) serveBatches(fd uintptr, handle Handler) error {
	slots, requests, replies := make([]slot, batchSize), make([]message, batchSize), make([]message, batchSize)
	for i := range slots {
		slots[i].peer.socket = s
		slots[i].expect(&requests[i])
	}
	var count int
	var errno syscall.Errno
	for {
		count, errno = receive(fd, requests, count)
		if s.closed.Load() {
			return net.ErrClosed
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
		send(fd, replies[:ready])
	}
}
