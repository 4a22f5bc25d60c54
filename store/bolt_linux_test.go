package store_test

import (
	"os"
	"syscall"
	"testing"

	"github.com/mercure/mercure"
)

// A limit on the size of files fails the same writes as a full disk. It holds for the
// whole process, so this test must not be parallel.
func TestBoltFullDiskShowsInHealthUntilThereIsRoom(t *testing.T) {
	path := boltPath(t)
	store := open(t, path, "", mercure.Retention{})
	var usual syscall.Rlimit
	check(t, syscall.Getrlimit(syscall.RLIMIT_FSIZE, &usual))
	restore := func() { check(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &usual)) }
	defer restore()
	expectOutage(t, store, "file too large", func() {
		check(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &syscall.Rlimit{Cur: uint64(must(os.Stat(path)).Size()), Max: usual.Max}))
	}, restore)
}
