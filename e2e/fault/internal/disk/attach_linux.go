package disk

import (
	"errors"
	"fmt"
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Attach calls start, and puts the process that it starts on this disk. After
// an error start has been called all the same, and the disk never stalls.
//
// A seccomp filter makes the kernel ask us before each flush. It is set on one
// thread, whose children inherit it, and which ends with its goroutine.
func (d *Disk) Attach(start func()) (err error) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		runtime.LockOSThread()
		var listener int
		if listener, err = filterFlushes(); err == nil {
			go d.answer(listener)
		}
		start()
	}()
	<-done
	return err
}

func filterFlushes() (listener int, err error) {
	const load, equal, give = unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, unix.BPF_RET | unix.BPF_K
	filter := []unix.SockFilter{
		{Code: load}, // the number of the system call
		{Code: equal, K: unix.SYS_FSYNC, Jt: 2},
		{Code: equal, K: unix.SYS_FDATASYNC, Jt: 1},
		{Code: give, K: unix.SECCOMP_RET_ALLOW},
		{Code: give, K: unix.SECCOMP_RET_USER_NOTIF},
	}
	if err := unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0); err != nil {
		return 0, fmt.Errorf("stalling a disk needs seccomp: %w", err)
	}
	program := unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	fd, _, errno := unix.Syscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, unix.SECCOMP_FILTER_FLAG_NEW_LISTENER, uintptr(unsafe.Pointer(&program)))
	if errno != 0 {
		return 0, fmt.Errorf("stalling a disk needs seccomp's notifications: %w", errno)
	}
	return int(fd), nil
}

// question and reply are the kernel's seccomp_notif and seccomp_notif_resp.
type (
	question struct {
		id uint64
		_  [72]byte
	}
	reply struct {
		id    uint64
		_     [12]byte
		flags uint32
	}
)

// answer lets each flush go on, until the process has ended.
func (d *Disk) answer(listener int) {
	defer unix.Close(listener)
	for {
		ready := []unix.PollFd{{Fd: int32(listener), Events: unix.POLLIN}}
		if _, err := unix.Poll(ready, -1); errors.Is(err, unix.EINTR) || ready[0].Revents == unix.POLLERR {
			continue // Both mean that a signal came.
		}
		if ready[0].Revents&unix.POLLIN == 0 {
			return
		}
		// Either call fails if a signal has interrupted the flush, which then asks again.
		var q question
		if ioctl(listener, unix.SECCOMP_IOCTL_NOTIF_RECV, unsafe.Pointer(&q)) {
			d.flush()
			r := reply{id: q.id, flags: unix.SECCOMP_USER_NOTIF_FLAG_CONTINUE}
			ioctl(listener, unix.SECCOMP_IOCTL_NOTIF_SEND, unsafe.Pointer(&r))
		}
	}
}

// ioctl reports whether the request succeeded.
func ioctl(fd int, request uintptr, argument unsafe.Pointer) bool {
	for {
		if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), request, uintptr(argument)); errno != unix.EINTR {
			return errno == 0
		}
	}
}
