//go:build !unix || aix || solaris

package boltstore

import "os"

// unlock has nothing to do where bbolt's lock ends as the file is closed.
func unlock(*os.File) {}
