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

// verify reads the whole file without the right to write to it. bbolt trusts
// its pages, and meets damage with a panic or a fault, so both are caught here.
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
		return nil // it was created, and nothing more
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
		for problem := range tx.Check(bbolt.WithKVStringer(unread{})) {
			err = problem
		}
	}
	if err != nil {
		return damaged(err)
	}
	return nil
}

// unread keeps Check, whose goroutine we cannot guard, from reading a damaged key
// to its end in order to print it. The walk before it has touched every key's start.
type unread struct{}

func (unread) KeyToString([]byte) string   { return "a key" }
func (unread) ValueToString([]byte) string { return "a value" }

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
	for i, lane := range l.lanes {
		count := 0
		err := walk(lane, func(key, v []byte) error {
			if err := value(v).check(key); err != nil {
				return err
			}
			seq, id := binary.BigEndian.Uint64(key), string(value(v).id())
			if count++; seq > l.Head || seq <= l.Lanes[i].Dropped || id != "" && l.find(id) == 0 {
				return fmt.Errorf("the record %d is out of place", seq)
			}
			return nil
		})
		if err != nil {
			return err
		}
		if count != l.Lanes[i].Count {
			return fmt.Errorf("it has %d records and should have %d", count, l.Lanes[i].Count)
		}
	}
	return l.values.verify()
}
