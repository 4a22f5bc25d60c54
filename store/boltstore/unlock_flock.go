//go:build unix && !aix && !solaris

package boltstore

import (
	"os"
	"syscall"
)

// unlock frees a file that bbolt gave up on after mapping it. The mapping would keep
// its lock for as long as the process lives, closed or not.
func unlock(file *os.File) { _ = syscall.Flock(int(file.Fd()), syscall.LOCK_UN) }
