//go:build !linux

package stream

import (
	"syscall"
	"time"
)

// swapLimit would need TCP_USER_TIMEOUT.
func swapLimit(syscall.Conn, time.Duration) time.Duration { return 0 }
