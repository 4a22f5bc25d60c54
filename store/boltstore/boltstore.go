// Package boltstore keeps a hub's log in one bbolt file, so that it survives restarts and
// crashes. Publish returns once the update is synced to disk, and concurrent publishers
// share one sync. Only one process can have the file open.
package boltstore

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/store/internal/shared"
)

// An Option configures a store.
type Option func(*shared.Settings)

// WithName sets the name of the log. One file can contain several logs. The default is
// "default".
func WithName(name string) Option { return func(s *shared.Settings) { s.Name = name } }

// WithRetention limits the history. The retention is saved with the log. Without this
// option the store uses the saved retention, or if there is none, keeps up to 100,000
// updates or 256 MiB. The file reuses the space of dropped updates, but never shrinks.
func WithRetention(r mercure.Retention) Option { return func(s *shared.Settings) { s.Retention = r } }

// Store is a [mercure.Store] in a bbolt file.
type Store struct {
	settings shared.Settings
	db       *bbolt.DB
	head     shared.Head
	// retentionWarning is not empty if Open replaced the saved retention with another.
	retentionWarning string
	// failedAppendBytes is the size of the last append if that failed, and otherwise 0.
	failedAppendBytes atomic.Int64
}

// Open opens or creates the file. It reads the whole of an existing file to verify it. If
// the file is locked, is damaged, belongs to another application or has a later release's
// format, Open returns an error and leaves it unchanged. Close the store after the hub.
func Open(path string, options ...Option) (*Store, error) {
	s := new(Store)
	for _, option := range options {
		option(&s.settings)
	}
	err := s.settings.Complete()
	if err == nil {
		err = s.open(path)
	}
	if errors.Is(err, bolterrors.ErrTimeout) {
		err = errors.New("the file is locked: another process, or another Store, has it open")
	}
	if err != nil {
		return nil, fmt.Errorf("boltstore: %s: %w", path, err)
	}
	return s, nil
}

const lockTimeout = time.Second

func (s *Store) open(path string) (err error) {
	if err := verify(path); err != nil {
		return err
	}
	if s.db, err = bbolt.Open(path, 0o600, &bbolt.Options{Timeout: lockTimeout, FreelistType: bbolt.FreelistMapType, NoStatistics: true}); err != nil {
		return err
	}
	// The file may be a copy from a backup, so every opening is a new epoch.
	err = s.db.Update(func(tx *bbolt.Tx) error {
		if err := createLog(tx, s.settings.Name); err != nil {
			return err
		}
		return s.settleRetention(tx.Bucket(rootBucket).Bucket(logBucket(s.settings.Name)))
	})
	if err == nil {
		_, err = s.update(func(l *log) error { l.newEpoch(); return nil })
	}
	if err != nil {
		_ = s.db.Close()
		return err
	}
	syncDirectory(filepath.Dir(path))
	return nil
}

// settleRetention saves the retention that was given, or else adopts the one that is saved.
func (s *Store) settleRetention(log *bbolt.Bucket) (err error) {
	saved := string(log.Get(retentionKey))
	if s.settings.RetentionGiven {
		s.retentionWarning = s.settings.RetentionWarning("boltstore", saved)
		return log.Put(retentionKey, []byte(s.settings.RetentionText()))
	}
	s.settings.Retention, err = s.settings.RetentionInEffect(saved)
	return err
}

// syncDirectory makes a new file's name as durable as its content. Some systems cannot
// sync a directory, and the process may not be allowed to read it, so errors are ignored.
func syncDirectory(path string) {
	if dir, err := os.Open(path); err == nil {
		_ = dir.Sync()
		_ = dir.Close()
	}
}

// Close closes the file.
func (s *Store) Close() error { return s.db.Close() }

func (s *Store) update(change func(*log) error) (x mercure.Extent, err error) {
	needsTrim := false
	err = s.db.Update(func(tx *bbolt.Tx) error {
		l, err := openLog(tx, s.settings.Name)
		if err != nil {
			return err
		}
		if err := change(l); err != nil {
			return err
		}
		if err := errors.Join(l.trim(s.settings.Retention), l.values.evictAndSave(s.settings.Retention, l.newRecords)); err != nil {
			return err
		}
		x, needsTrim = l.extent(), l.needsTrim(s.settings.Retention)
		return l.save()
	})
	if err == nil {
		s.head.Set(x.Epoch, x.Head)
	}
	if err == nil && needsTrim {
		s.head.MarkStale() // so that the hub reads again, which drops some more
	}
	return x, err
}

// view reads the log, after dropping a bounded number of expired records.
func (s *Store) view(read func(*log) error) (x mercure.Extent, err error) {
	needsTrim := false
	tryRead := func(trimmed bool) error {
		return s.db.View(func(tx *bbolt.Tx) error {
			l, err := openLog(tx, s.settings.Name)
			if err != nil {
				return err
			}
			x, needsTrim = l.extent(), !trimmed && l.needsTrim(s.settings.Retention)
			if needsTrim {
				return nil
			}
			return read(l)
		})
	}
	err = tryRead(false)
	if err == nil && needsTrim {
		_, _ = s.update(func(*log) error { return nil }) // a full disk must not stop reading
		err = tryRead(true)
	}
	return x, wrap(err)
}

func wrap(err error) error {
	if err != nil {
		return fmt.Errorf("boltstore: %w", err)
	}
	return nil
}

// Append implements [mercure.Store].
func (s *Store) Append(_ context.Context, records []mercure.Record) (mercure.Extent, error) {
	x, err := s.update(func(l *log) error { return l.append(records, s.settings.Retention.Age) })
	size := 0
	if err != nil {
		for _, r := range records {
			size += len(r.Data)
		}
	}
	s.failedAppendBytes.Store(int64(size))
	return x, wrap(err)
}

// Check implements [mercure.StoreChecker]. Once an append has failed, it tests whether the
// file has room for a write of that size, since a smaller write may fit on a full disk.
func (s *Store) Check(context.Context) (warnings []string, err error) {
	if s.retentionWarning != "" {
		warnings = []string{s.retentionWarning}
	}
	size := s.failedAppendBytes.Load()
	if size == 0 {
		return warnings, nil
	}
	err = s.db.Update(func(tx *bbolt.Tx) error { return tx.Bucket(rootBucket).Put(probeKey, make([]byte, size)) })
	if err == nil {
		err = s.db.Update(func(tx *bbolt.Tx) error { return tx.Bucket(rootBucket).Delete(probeKey) })
	}
	if err == nil {
		s.failedAppendBytes.CompareAndSwap(size, 0)
	}
	return warnings, wrap(err)
}

// Read implements [mercure.Store].
func (s *Store) Read(_ context.Context, r mercure.Range) (records []mercure.Record, x mercure.Extent, err error) {
	s.head.ClearStale()
	x, err = s.view(func(l *log) (err error) { records, err = l.read(r); return err })
	return records, x, err
}

// ReadValues implements [mercure.ValueStore].
func (s *Store) ReadValues(_ context.Context, r mercure.Range) (values []mercure.Record, x mercure.Extent, err error) {
	x, err = s.view(func(l *log) (err error) {
		r.After = min(r.After, l.Head)
		values, err = l.values.read(r)
		return err
	})
	return values, x, err
}

// KeepsValues implements [mercure.ValueStore].
func (s *Store) KeepsValues() error { return nil }

// SkipsRepeats implements [mercure.IdempotentStore].
func (s *Store) SkipsRepeats() error { return nil }

// Find implements [mercure.Store].
func (s *Store) Find(_ context.Context, id string) (seq uint64, x mercure.Extent, err error) {
	x, err = s.view(func(l *log) error { seq = l.find(id); return nil })
	return seq, x, err
}

// Wait implements [mercure.Store].
func (s *Store) Wait(ctx context.Context, epoch, head uint64) error {
	return s.head.Wait(ctx, epoch, head)
}
