package boltstore

import (
	"encoding/binary"
	"fmt"
	"io"

	"go.etcd.io/bbolt"
)

// In bbolt's file, a branch page is a header and then elements, each of which
// ends with a child's page number.
const (
	pageHeader    = 16
	branchElement = 16
	maxDepth      = 64
)

// verifyPages finds the damage that would make bbolt hang: a page that claims
// to extend past the end of the file, and a branch that leads back to itself.
func verifyPages(tx *bbolt.Tx, file io.ReaderAt) error {
	size := int64(tx.DB().Info().PageSize)
	pages, parents := int(tx.Size()/size), map[int]int{}
	for id := 2; id < pages; id++ {
		page, err := tx.Page(id)
		switch {
		case err != nil:
			return err
		case page.Type == "free":
			continue
		case page.OverflowCount >= pages-id:
			return fmt.Errorf("page %d runs past the end", id)
		case page.Type == "branch":
			elements := make([]byte, page.Count*branchElement)
			if _, err := file.ReadAt(elements, int64(id)*size+pageHeader); err != nil {
				return err
			}
			for ; len(elements) > 0; elements = elements[branchElement:] {
				child := int(binary.NativeEndian.Uint64(elements[8:]))
				if child < 2 || child >= pages || parents[child] != 0 {
					return fmt.Errorf("page %d has a child that is not its own", id)
				}
				parents[child] = id
			}
		}
		id += page.OverflowCount
	}
	for id := range parents {
		for up, depth := id, 0; up != 0; up, depth = parents[up], depth+1 {
			if depth > maxDepth {
				return fmt.Errorf("page %d is its own ancestor", up)
			}
		}
	}
	return nil
}
