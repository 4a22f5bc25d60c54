//go:build unix && !aix && !solaris

package boltstore

import (
	"os"
	"syscall"
)

// unlock releases the lock on a file that bbolt mapped before it panicked. The mapping would
// otherwise keep the lock until the process exits, even after the file is closed.
func unlock(file *os.File) { _ = syscall.Flock(int(file.Fd()), syscall.LOCK_UN) }
