package boltstore

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime/debug"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

func damaged(cause error) error {
	return fmt.Errorf("the file is damaged, or is not a bbolt file (%w); restore it or move it away", cause)
}

// verify opens the file read-only and checks all of it. bbolt trusts its pages, so
// damage causes a panic or a memory fault. Both are caught here.
func verify(path string) (err error) {
	info, err := os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) || err == nil && info.Size() == 0 {
		return nil
	} else if err != nil {
		return err
	}
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	var file *os.File
	defer func() {
		if p := recover(); p != nil {
			unlock(file)
			_ = file.Close()
			err = damaged(fmt.Errorf("%v", p))
		}
	}()
	db, err := bbolt.Open(path, 0, &bbolt.Options{
		ReadOnly: true, Timeout: lockTimeout, PreLoadFreelist: true,
		OpenFile: func(name string, flag int, mode os.FileMode) (_ *os.File, err error) {
			file, err = os.OpenFile(name, flag, mode)
			return file, err
		},
	})
	if errors.Is(err, bolterrors.ErrTimeout) || errors.Is(err, fs.ErrPermission) {
		return err
	} else if err != nil {
		return damaged(err)
	}
	defer db.Close()
	return db.View(func(tx *bbolt.Tx) error {
		if tx.Size() > info.Size() {
			return damaged(errors.New("it is cut short"))
		}
		if err := verifyPages(tx, file); err != nil {
			return damaged(err)
		}
		return verifyContent(tx)
	})
}

func verifyContent(tx *bbolt.Tx) (err error) {
	root := tx.Bucket(rootBucket)
	if root == nil && tx.ID() <= 1 {
		return nil // the file was created, and never written to
	} else if root == nil {
		return errors.New("the file holds another program's data, or is damaged; give the hub a file of its own")
	}
	if found := string(root.Get(formatKey)); found != format {
		return fmt.Errorf("the file has format %q, and this release reads format %s; upgrade", found, format)
	}
	err = root.ForEachBucket(func(name []byte) error {
		l, err := openLog(tx, string(bytes.TrimPrefix(name, logBucket(""))))
		if err != nil {
			return err
		}
		return l.verify()
	})
	if err == nil {
		for problem := range tx.Check(bbolt.WithKVStringer(placeholderStringer{})) {
			err = problem
		}
	}
	if err != nil {
		return damaged(err)
	}
	return nil
}

// placeholderStringer keeps tx.Check from reading a damaged key to its end in order to print it,
// since we cannot recover from a fault in Check's goroutine. The walk that comes before Check
// has already read the start of every key.
type placeholderStringer struct{}

func (placeholderStringer) KeyToString([]byte) string   { return "a key" }
func (placeholderStringer) ValueToString([]byte) string { return "a value" }

// walk calls check for each entry, and makes sure that a search finds it too.
func walk(bucket *bbolt.Bucket, check func(key, v []byte) error) error {
	return bucket.ForEach(func(key, v []byte) error {
		if found, _ := bucket.Cursor().Seek(key); !bytes.Equal(found, key) {
			return errors.New("a key is out of order")
		}
		return check(key, v)
	})
}

func (l *log) verify() error {
	if err := walk(l.ids, func(_, _ []byte) error { return nil }); err != nil {
		return err
	}
	for i, bucket := range l.classBuckets {
		count := 0
		err := walk(bucket, func(key, v []byte) error {
			if err := storedRecord(v).check(key); err != nil {
				return err
			}
			seq, id := binary.BigEndian.Uint64(key), string(storedRecord(v).id())
			count++
			if seq > l.Head || seq <= l.Classes[i].Dropped || id != "" && l.find(id) == 0 {
				return fmt.Errorf("the record %d is out of place", seq)
			}
			return nil
		})
		if err != nil {
			return err
		}
		if count != l.Classes[i].Count {
			return fmt.Errorf("it has %d records and should have %d", count, l.Classes[i].Count)
		}
	}
	return l.values.verify()
}
