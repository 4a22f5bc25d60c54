package stream

import (
	"math"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// swapUserTimeout sets TCP_USER_TIMEOUT and returns its previous value. It ignores errors, which come from
// a socket that is closed or not TCP, or that uses Multipath TCP.
func swapUserTimeout(socket syscall.Conn, limit time.Duration) (previous time.Duration) {
	raw, err := socket.SyscallConn()
	if err != nil {
		return 0
	}
	_ = raw.Control(func(fd uintptr) {
		old, err := unix.GetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT)
		if err != nil {
			return
		}
		previous = time.Duration(old) * time.Millisecond
		setDescriptorUserTimeout(int(fd), limit)
	})
	return previous
}

// setDescriptorUserTimeout is setUserTimeout for a socket that will never need its old limit back.
func setDescriptorUserTimeout(fd int, limit time.Duration) {
	_ = unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(min(limit.Milliseconds(), math.MaxInt32)))
}
