//go:build !linux

package stream

import (
	"syscall"
	"time"
)

// swapUserTimeout does nothing, since TCP_USER_TIMEOUT exists only on Linux.
func swapUserTimeout(syscall.Conn, time.Duration) time.Duration { return 0 }
