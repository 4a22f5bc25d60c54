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

// A call is one statement in a transaction of its own, all in one round trip. It
// prepares nothing, so it works behind a pooler however the pool is set up.
type call struct {
	sql string
	// scalars are its first parameters, as text. nil is NULL.
	scalars [][]byte
	// records, with withRecords, are three more: their lanes, ids and data.
	records     []mercure.Record
	withRecords bool
	// trial rolls it back.
	trial bool
	// row is given each row, in binary. The values last only for that call.
	row func(types *pgtype.Map, values [][]byte) error
}

func number[N int | int64 | uint64](n N) []byte { return strconv.AppendInt(nil, int64(n), 10) }

// The codes of PostgreSQL's errors.
const (
	lockNotAvailable  = "55P03"
	deadlockDetected  = "40P01"
	undefinedTable    = "42P01"
	undefinedFunction = "42883"
	undefinedType     = "42704"
	internalError     = "XX000"
	notPermitted      = "42501"
)

func code(err error) string {
	if refusal, ok := errors.AsType[*pgconn.PgError](err); ok {
		return refusal.Code
	}
	return ""
}

// run makes the call that prepare returns for the schema as it stands. A call that the
// server refused has had no effect, so it is made again if it gave way to the
// application's lock, or if a restore has brought other tables or functions.
//
// Tables that are gone are not made again, since a restore may be about to.
func (s *Store) run(ctx context.Context, prepare func(*schema) call) error {
	for discarded := int32(0); ; {
		in := s.schema.Load()
		err := s.send(ctx, in, prepare(in))
		switch code(err) {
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
			now, _ := s.inspect(ctx)
			if now == nil || now.name != in.name || now.edition == 0 || now.edition >= in.edition {
				return err
			}
			now.notMigrated = errors.New("they were restored while this node ran")
			s.schema.Store(now)
		default:
			return err
		}
	}
}

func (s *Store) send(ctx context.Context, in *schema, c call) error {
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
	if c.trial {
		end = "ROLLBACK"
	}
	// A write must see what committed while it waited for its lock, and a read must not
	// fail the application's serializable transactions, whatever the default isolation is.
	var batch pgconn.Batch
	batch.ExecParams("BEGIN ISOLATION LEVEL READ COMMITTED", nil, nil, nil, nil)
	batch.ExecParams("SET LOCAL search_path = "+in.name+", pg_temp", nil, nil, nil, nil)
	if in.edition > 1 { // in a deadlock with a TRUNCATE, this gives way before the application would have to
		batch.ExecParams("SET LOCAL lock_timeout = '100ms'", nil, nil, nil, nil)
	}
	batch.ExecParams(c.sql, values, nil, formats, []int16{pgtype.BinaryFormatCode})
	batch.ExecParams(end, nil, nil, nil, nil)

	results := conn.ExecBatch(ctx, &batch)
	for results.NextResult() {
		rows := results.ResultReader()
		for rows.NextRow() && err == nil {
			err = c.row(types, rows.Values())
		}
		_, _ = rows.Close() // results has its error too
	}
	err = errors.Join(results.Close(), err)
	switch code(err) {
	case "":
	case internalError:
		_ = conn.Close(ctx) // it has compiled the functions for tables that a restore has since replaced
	default:
		_ = conn.Exec(ctx, "ROLLBACK").Close() // or the pool would discard the connection
	}
	return err
}

func (c call) parameters(types *pgtype.Map) (values [][]byte, formats []int16, err error) {
	values, formats = c.scalars, make([]int16, len(c.scalars))
	if !c.withRecords {
		return values, formats, nil
	}
	n := len(c.records)
	lanes, ids, datas := make([]int32, n), make([][]byte, n), make([][]byte, n)
	for i, r := range c.records {
		lanes[i], ids[i], datas[i] = updateLane, markedID(r), []byte(r.Data)
		if r.Presence {
			lanes[i] = presenceLane
		}
	}
	const binary = pgtype.BinaryFormatCode
	laneArray, laneErr := types.Encode(pgtype.Int4ArrayOID, binary, lanes, nil)
	idArray, idErr := types.Encode(pgtype.ByteaArrayOID, binary, ids, nil)
	dataArray, dataErr := types.Encode(pgtype.ByteaArrayOID, binary, datas, nil)
	return append(values, laneArray, idArray, dataArray), append(formats, binary, binary, binary), errors.Join(laneErr, idErr, dataErr)
}

// markedID returns a record's id as the functions take it, after any change of a value.
func markedID(r mercure.Record) []byte {
	if r.Key == "" {
		return []byte(r.ID)
	}
	return []byte("\x00" + shared.ValueChange(r) + r.ID)
}
