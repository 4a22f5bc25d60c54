package sqlitestore

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/mercure/mercure/internal/ctxsync"
)

// A session runs statements on one connection, or in the application's transaction.
//
// No statement is ever canceled. That would roll back the application's transaction, and a driver may then discard
// the connection, and with it a database that is in memory.
type session struct {
	conn interface {
		ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error)
		QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
		QueryRowContext(ctx context.Context, query string, args ...any) *sql.Row
	}
}

func (q session) exec(query string, args ...any) error {
	_, err := q.conn.ExecContext(context.Background(), query, args...)
	return err
}

func (q session) queryRow(query string, args ...any) *sql.Row {
	return q.conn.QueryRowContext(context.Background(), query, args...)
}

// eachRow calls scan for each row of a query, until it returns false or an error.
func (q session) eachRow(scan func(*sql.Rows) (more bool, err error), query string, args ...any) error {
	rows, err := q.conn.QueryContext(context.Background(), query, args...)
	if err != nil {
		return err
	}
	defer rows.Close()
	for rows.Next() {
		if more, err := scan(rows); !more || err != nil {
			return err
		}
	}
	return rows.Err()
}

// ensureBusyTimeout gives the connection a busy timeout if it has none, and reports whether it had one.
func (q session) ensureBusyTimeout() (had bool, err error) {
	var millis int
	if err := q.queryRow("PRAGMA busy_timeout").Scan(&millis); err != nil || millis > 0 {
		return true, err
	}
	return false, q.queryRow("PRAGMA busy_timeout = 5000").Scan(&millis)
}

// The statements that begin a transaction. A write takes the lock at once, since SQLite
// does not let a transaction that has already read wait for it.
const (
	beginRead  = "BEGIN"
	beginWrite = "BEGIN IMMEDIATE"
)

// connect takes a connection from the pool. Opening a new one can find the database locked too.
func (s *Store) connect(ctx context.Context) (conn *sql.Conn, err error) {
	err = retryWhileLocked(ctx, func() error {
		conn, err = s.db.Conn(ctx)
		return err
	})
	if err != nil && errors.Is(err, ctx.Err()) {
		err = fmt.Errorf("waiting for a connection (inside a transaction, publish with InTx): %w", err)
	}
	return conn, err
}

// withConn calls work with a connection, and again for as long as it finds the database locked.
//
// SQLite's wait for a lock cannot be canceled, so work runs on a goroutine of its own. If withConn returns an error,
// work may still be running, and the caller must not use what it writes.
func (s *Store) withConn(ctx context.Context, work func(session) error) error {
	conn, err := s.connect(ctx)
	if err != nil {
		return err
	}
	result := make(chan error, 1)
	finished := s.calls.Start()
	go func() {
		defer finished()
		q := session{conn}
		_, err := q.ensureBusyTimeout()
		if err == nil {
			err = retryWhileLocked(ctx, func() error { return work(q) })
		}
		_ = conn.Close()
		result <- err
	}()
	select {
	case err := <-result:
		return err
	case <-ctx.Done():
		return fmt.Errorf("waiting for the database, which may be locked (inside a transaction, publish with InTx): %w", ctx.Err())
	}
}

func retryWhileLocked(ctx context.Context, work func() error) error {
	for {
		err := work()
		if !isLocked(err) || ctxsync.Sleep(ctx, 2*time.Millisecond) != nil {
			return err
		}
	}
}

// transact is withConn for work that needs a transaction. It commits nothing once ctx has ended.
func (s *Store) transact(ctx context.Context, begin string, work func(session) error) error {
	return s.withConn(ctx, func(q session) error {
		if err := q.exec(begin); err != nil {
			return err
		}
		err := work(q)
		if err == nil {
			err = ctx.Err()
		}
		if err == nil {
			err = q.exec("COMMIT")
		}
		if err != nil {
			_ = q.exec("ROLLBACK") // it fails if SQLite has rolled back by itself
		}
		return err
	})
}

// isLocked reports whether an error is SQLITE_BUSY or SQLITE_LOCKED. Each driver has its own
// type for errors, but all pass on SQLite's text.
func isLocked(err error) bool {
	return err != nil && strings.Contains(err.Error(), " is locked")
}

// withAdvice wraps an error, and adds how to fix it if that is known.
func withAdvice(err error) error {
	advice := ""
	switch text := err.Error(); {
	case strings.Contains(text, "no such table"):
		advice = "; use the database that was given to New, or if the tables were dropped, call New again"
	case strings.Contains(text, "readonly database"):
		advice = "; give the store a pool that may write"
	}
	return fmt.Errorf("sqlitestore: %w%s", err, advice)
}
