package pgstore

import (
	"context"
	"errors"
	"strconv"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/ctxsync"
	"github.com/mercure/mercure/store/internal/shared"
)

// A call is one statement in a transaction of its own, all sent in one round trip. It uses no
// named prepared statement, so it works behind a pooler however the pool is set up.
type call struct {
	sql string
	// scalars are the statement's first parameters, as text. nil is NULL.
	scalars [][]byte
	// If withRecords is set, records become three more parameters: arrays of their classes, ids and data.
	records     []mercure.Record
	withRecords bool
	// dryRun rolls the transaction back instead of committing it.
	dryRun bool
	// scanRow is called with each row, in binary format. The values are valid only until it returns.
	scanRow func(types *pgtype.Map, values [][]byte) error
}

func intParam[N int | int64 | uint64](n N) []byte { return strconv.AppendInt(nil, int64(n), 10) }

// PostgreSQL's error codes (SQLSTATE).
const (
	lockNotAvailable      = "55P03"
	deadlockDetected      = "40P01"
	undefinedTable        = "42P01"
	undefinedFunction     = "42883"
	undefinedType         = "42704"
	internalError         = "XX000"
	insufficientPrivilege = "42501"
)

func sqlState(err error) string {
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok {
		return pgErr.Code
	}
	return ""
}

// run sends the call that build returns for the current schema. A call that the server
// refused has had no effect, so run retries it if it conflicted with one of the
// application's locks, or if a restore has replaced the tables or functions.
//
// run does not recreate missing tables, since a restore may be about to create them.
func (s *Store) run(ctx context.Context, build func(*schema) call) error {
	for discarded := int32(0); ; {
		sch := s.schema.Load()
		err := s.send(ctx, sch, build(sch))
		switch sqlState(err) {
		case lockNotAvailable, deadlockDetected:
			if ctxsync.Sleep(ctx, 50*time.Millisecond) != nil {
				return err
			}
		case internalError:
			discarded++
			if discarded > s.pool.Stat().MaxConns() {
				return err
			}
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
	values, formats, err := c.parameters(types)
	if err != nil {
		return err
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
	batch.ExecParams(c.sql, values, nil, formats, []int16{pgtype.BinaryFormatCode})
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
	switch sqlState(err) {
	case "":
	case internalError:
		// This connection has compiled the functions for tables that a restore has since replaced.
		_ = conn.Close(ctx)
	default:
		_ = conn.Exec(ctx, "ROLLBACK").Close() // otherwise the pool would discard the connection
	}
	return err
}

func (c call) parameters(types *pgtype.Map) (values [][]byte, formats []int16, err error) {
	values, formats = c.scalars, make([]int16, len(c.scalars))
	if !c.withRecords {
		return values, formats, nil
	}
	n := len(c.records)
	classes, ids, datas := make([]int32, n), make([][]byte, n), make([][]byte, n)
	for i, r := range c.records {
		classes[i], ids[i], datas[i] = updateClass, encodeID(r), []byte(r.Data)
		if r.Presence {
			classes[i] = presenceClass
		}
	}
	const binary = pgtype.BinaryFormatCode
	classArray, classErr := types.Encode(pgtype.Int4ArrayOID, binary, classes, nil)
	idArray, idErr := types.Encode(pgtype.ByteaArrayOID, binary, ids, nil)
	dataArray, dataErr := types.Encode(pgtype.ByteaArrayOID, binary, datas, nil)
	return append(values, classArray, idArray, dataArray), append(formats, binary, binary, binary), errors.Join(classErr, idErr, dataErr)
}

// encodeID returns a record's id as the SQL functions take it. If the record sets or removes
// a current value, a zero byte and that change come before the id.
func encodeID(r mercure.Record) []byte {
	if r.Key == "" {
		return []byte(r.ID)
	}
	return []byte("\x00" + shared.ValueChange(r) + r.ID)
}
