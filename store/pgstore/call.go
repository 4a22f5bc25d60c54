package pgstore

import (
	"context"
	"errors"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/mercure/mercure/internal/ctxsync"
)

// A call is one statement in a transaction of its own, all sent in one round trip. It uses no
// named prepared statement, so it works behind a pooler however the pool is set up.
type call struct {
	sql    string
	params []param
	// writes is false if repeating the call can do no harm.
	writes bool
	// lockTables locks the tables before the statement takes its snapshot. schema.sql says why.
	lockTables bool
	// dryRun rolls the transaction back instead of committing it.
	dryRun bool
	// scanRow is called with each row, in binary format. The values are valid only until it returns.
	scanRow func(types *pgtype.Map, values [][]byte) error
}

// list adds parameters, and returns their placeholders with commas between them.
func (c *call) list(params ...param) string {
	placeholders := make([]string, len(params))
	for i, p := range params {
		c.params = append(c.params, p)
		placeholders[i] = "$" + strconv.Itoa(len(c.params))
	}
	return strings.Join(placeholders, ", ")
}

// PostgreSQL's error codes (SQLSTATE).
const (
	lockNotAvailable      = "55P03"
	deadlockDetected      = "40P01"
	undefinedTable        = "42P01"
	undefinedFunction     = "42883"
	undefinedType         = "42704"
	readOnlyTransaction   = "25006"
	internalError         = "XX000"
	insufficientPrivilege = "42501"
)

func sqlState(err error) string {
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok {
		return pgErr.Code
	}
	return ""
}

// raisedByStatement reports whether an internal error came from the server while it ran the statement, and so before the
// commit. A pooler such as Pgpool-II uses the same code when it loses the server, which may have committed by then.
func raisedByStatement(err error) bool {
	pgErr, ok := errors.AsType[*pgconn.PgError](err)
	return ok && (strings.Contains(pgErr.Where, "mercure_") || strings.HasPrefix(pgErr.Message, "cache lookup failed"))
}

// run sends the call that build returns for the current schema. It retries only a call that the server has refused,
// and that has therefore had no effect: if it conflicted with one of the application's locks, if a restore has
// replaced the tables or functions, or if its connection is to a server that is no longer the primary.
//
// run does not recreate missing tables, since a restore may be about to create them.
func (s *Store) run(ctx context.Context, build func(*schema) call) error {
	readOnlyRetries := int32(-1) // how many are left; negative until a connection refuses to write
	for discarded := int32(0); ; {
		sch := s.schema.Load()
		c := build(sch)
		err := s.send(ctx, sch, c)
		switch sqlState(err) {
		case lockNotAvailable, deadlockDetected:
			if ctxsync.Sleep(ctx, 50*time.Millisecond) != nil {
				return err
			}
		case internalError:
			discarded++
			if discarded > s.pool.Stat().MaxConns() || c.writes && !raisedByStatement(err) {
				return err
			}
		case readOnlyTransaction:
			// If more connections refuse than the pool had, the server is simply read-only, and the pool is left alone for a while.
			if readOnlyRetries < 0 {
				readOnlyRetries = s.pool.Stat().TotalConns() + 1
			}
			if readOnlyRetries == 0 {
				s.keepReadOnlyUntil.SetIn(10 * time.Second)
			}
			if !s.keepReadOnlyUntil.Passed() {
				return err
			}
			readOnlyRetries--
		case undefinedFunction:
			latest, _ := s.inspect(ctx)
			if latest == nil || latest.name != sch.name || latest.edition == 0 || latest.edition >= sch.edition {
				return err
			}
			latest.migrationErr = errors.New("they were restored while this node ran")
			s.schema.Store(latest)
		default:
			return err
		}
	}
}

func (s *Store) send(ctx context.Context, sch *schema, c call) error {
	pooled, err := s.pool.Acquire(ctx)
	if err != nil {
		return err
	}
	defer pooled.Release()
	conn, types := pooled.Conn().PgConn(), pooled.Conn().TypeMap()
	values, formats := make([][]byte, len(c.params)), make([]int16, len(c.params))
	for i, p := range c.params {
		values[i], formats[i] = p.value, p.format
	}
	end := "COMMIT"
	if c.dryRun {
		end = "ROLLBACK"
	}
	// A write must see what committed while it waited for its lock, and a read must not
	// fail the application's serializable transactions, whatever the default isolation is.
	var batch pgconn.Batch
	batch.ExecParams("BEGIN ISOLATION LEVEL READ COMMITTED", nil, nil, nil, nil)
	batch.ExecParams("SET LOCAL search_path = "+sch.name+", pg_temp", nil, nil, nil, nil)
	if sch.edition > 1 {
		// In a deadlock with a TRUNCATE, this call times out before the server would abort the application.
		batch.ExecParams("SET LOCAL lock_timeout = '100ms'", nil, nil, nil, nil)
	}
	if c.lockTables {
		batch.ExecParams("LOCK TABLE mercure_state, mercure_records, mercure_outbox IN ACCESS SHARE MODE", nil, nil, nil, nil)
	}
	batch.ExecParams(c.sql, values, nil, formats, []int16{pgtype.BinaryFormatCode})
	if c.writes && sch.edition == 2 { // later editions do this themselves, in mercure_commit
		batch.ExecParams("SET LOCAL lock_timeout = 0", nil, nil, nil, nil)
	}
	batch.ExecParams(end, nil, nil, nil, nil)

	results := conn.ExecBatch(ctx, &batch)
	for results.NextResult() {
		rows := results.ResultReader()
		for rows.NextRow() && err == nil {
			err = c.scanRow(types, rows.Values())
		}
		_, _ = rows.Close() // results.Close returns the same error
	}
	err = errors.Join(results.Close(), err)
	switch code := sqlState(err); {
	case code == "":
	case code == internalError, code == readOnlyTransaction && s.keepReadOnlyUntil.Passed():
		// This connection may have compiled the functions for tables that a restore has since replaced, or be to
		// a server that has been demoted.
		_ = conn.Close(ctx)
	default:
		_ = conn.Exec(ctx, "ROLLBACK").Close() // otherwise the pool would discard the connection
	}
	return err
}
