package peer

import (
	"math"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// swapLimit ignores errors, which come from a socket that is closed or not TCP.
func swapLimit(socket syscall.Conn, limit time.Duration) (before time.Duration) {
	raw, err := socket.SyscallConn()
	if err != nil {
		return 0
	}
	_ = raw.Control(func(fd uintptr) {
		old, err := unix.GetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT)
		if err != nil {
			return
		}
		before = time.Duration(old) * time.Millisecond
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(min(limit.Milliseconds(), math.MaxInt32)))
	})
	return before
}
