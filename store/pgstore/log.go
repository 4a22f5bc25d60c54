package pgstore

import (
	"context"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"math"
	"slices"
	"strconv"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/store/internal/shared"
)

// The retention classes, as stored in the lane column of mercure_records.
const (
	updateClass   = 1
	presenceClass = 2
)

// A logState is the state of the log, as a call reports it.
type logState struct {
	extent     mercure.Extent // zero if the log is missing or needs a new epoch
	needsWrite bool           // the outbox has rows to append, or the retention has records to drop
}

// stateArraySQL returns an SQL expression that converts the state row of edition 1
// to the array that later editions return.
func stateArraySQL(state, needsWrite string) string {
	return "ARRAY[" + needsWrite + "::int, " + state + ".epoch, " + state + ".head, " + state + ".dropped[1], " + state + ".dropped[2], 0] || " + state + ".ancestors"
}

func (state *logState) scan(types *pgtype.Map, value []byte) error {
	var fields []uint64
	if err := types.Scan(pgtype.Int8ArrayOID, pgtype.BinaryFormatCode, value, &fields); err != nil || len(fields) < 6 {
		return errors.Join(errors.New("the log's state is damaged"), err)
	}
	state.needsWrite = fields[0] != 0
	state.extent = mercure.Extent{Epoch: fields[1], Head: fields[2], Dropped: fields[3], DroppedPresence: fields[4], Evicted: fields[5], Ancestors: map[uint64]uint64{}}
	for pairs := fields[6:]; len(pairs) >= 2; pairs = pairs[2:] {
		state.extent.Ancestors[pairs[0]] = pairs[1]
	}
	return nil
}

// observe records the state that a call reported. After a change of epoch it inspects the schema again.
func (s *Store) observe(ctx context.Context, state logState) {
	if before := s.epoch.Swap(state.extent.Epoch); before != 0 && before != state.extent.Epoch {
		_ = s.reinspect(ctx) // if it fails, Check tries again
	}
	s.head.Set(state.extent.Epoch, state.extent.Head)
	if state.needsWrite {
		s.head.MarkStale() // so that the hub reads again, which does more of the pending work
	}
}

// write makes one call, which does a bounded amount of work. If stored is false, the call
// did not get as far as the records, and the caller must send them again.
func (s *Store) write(ctx context.Context, records []mercure.Record, dryRun bool) (state logState, stored bool, err error) {
	r := s.settings.Retention
	err = s.run(ctx, func(sch *schema) call {
		c := call{
			sql: "SELECT " + stateArraySQL("s", "false") + " FROM " + sch.name + ".mercure_write($1, $2, $3, $4, $5, $6, $7, $8, $9) AS s",
			scalars: [][]byte{
				[]byte(s.settings.Name), intParam(shared.NewEpoch()), intParam(shared.MaxAncestors), intParam(r.Count), intParam(r.Bytes), intParam(s.settings.MaxAgeMillis()),
			},
			records: records, withRecords: true, dryRun: dryRun,
			scanRow: func(types *pgtype.Map, values [][]byte) error {
				stored = values[0] != nil
				if !stored {
					return nil
				}
				return state.scan(types, values[0])
			},
		}
		if sch.edition > 1 {
			c.sql = "SELECT " + sch.name + ".mercure_append($1, $2, $3, $4, $5, $6, $12, $13, $14, $7, $8, $9, $10, $11)"
			c.scalars = append(c.scalars, intParam(shared.TrimRecords), intParam(shared.TrimBytes), strconv.AppendBool(nil, s.usesNotify), intParam(r.Values), intParam(r.ValueBytes))
		}
		return c
	})
	return state, stored, err
}

// Append implements [mercure.Store].
func (s *Store) Append(ctx context.Context, records []mercure.Record) (mercure.Extent, error) {
	if slices.ContainsFunc(records, func(r mercure.Record) bool { return r.Key != "" }) {
		if err := s.KeepsValues(); err != nil {
			return mercure.Extent{}, err
		}
	}
	for {
		state, stored, err := s.write(ctx, records, false)
		if err != nil {
			return mercure.Extent{}, s.withAdvice(err)
		}
		if !stored {
			continue
		}
		for i := range records {
			records[i].Seq = state.extent.Head - uint64(len(records)-1-i)
		}
		s.observe(ctx, state)
		return state.extent, nil
	}
}

// A readResult is what one read returns.
type readResult struct {
	logState
	foundSeq uint64 // the sequence number of the record with the requested id, or 0
	records  []mercure.Record
}

func (result *readResult) scan(types *pgtype.Map, values [][]byte) error {
	class, seq := binary.BigEndian.Uint32(values[0]), binary.BigEndian.Uint64(values[1])
	if class == 0 { // this row holds the log's state, and not a record
		result.foundSeq = seq
		return result.logState.scan(types, values[4])
	}
	result.records = append(result.records, mercure.Record{Seq: seq, ID: string(values[2]), Data: string(values[3]), Presence: class == presenceClass})
	return nil
}

// A readRequest is what one read asks for.
type readRequest struct {
	mercure.Range
	values bool   // read current values instead of the log
	id     string // an id to look up, or empty
}

func (s *Store) readOnce(ctx context.Context, r readRequest) (result readResult, err error) {
	var idParam []byte
	if r.id != "" {
		idParam = hex.AppendEncode([]byte(`\x`), []byte(r.id))
	}
	err = s.run(ctx, func(sch *schema) call {
		result = readResult{}
		if r.values && sch.edition == 1 {
			r.After = math.MaxInt64 // edition 1 has no current values
		}
		c := call{
			sql: "WITH r AS (SELECT * FROM " + sch.name + ".mercure_read($1, $2, $3, $4, $5, $6)) " +
				"SELECT 0, found_seq, NULL::bytea, NULL::bytea, " + stateArraySQL("(state)", "due") + " FROM r " +
				"UNION ALL SELECT u.*, NULL FROM r, unnest(lanes, seqs, ids, datas) AS u ORDER BY 2",
			scalars: [][]byte{
				[]byte(s.settings.Name), intParam(s.settings.MaxAgeMillis()), intParam(min(r.After, math.MaxInt64)), intParam(min(max(r.Count, 0), math.MaxInt32)), intParam(r.Bytes), idParam,
			},
			scanRow: result.scan,
		}
		if sch.edition > 1 {
			c.sql = "SELECT lane, seq, id, data, facts FROM " + sch.name + ".mercure_look($1, $7, $8, $2, $3, $4, $5, $6, $9)"
			c.scalars = append(c.scalars, intParam(s.settings.Retention.Count), intParam(s.settings.Retention.Bytes), strconv.AppendBool(nil, r.values))
		}
		return c
	})
	return result, err
}

var errChangedDuringRead = errors.New("the log was changed from outside while it was being read")

// query reads the log. If the log needs a new epoch, has rows in the outbox or has records
// to drop, query makes a write to do that work and then reads again.
func (s *Store) query(ctx context.Context, r readRequest) (readResult, error) {
	select {
	case s.readSlots <- struct{}{}:
		defer func() { <-s.readSlots }()
	case <-ctx.Done():
		return readResult{}, s.withAdvice(ctx.Err())
	}
	result, err := s.readOnce(ctx, r)
	valid := result.extent.Epoch != 0
	if err == nil && (!valid || result.needsWrite) {
		_, err = s.Append(ctx, nil)
		switch {
		case err == nil:
			result, err = s.readOnce(ctx, r)
		case valid:
			result.needsWrite, err = false, nil // a database that takes no writes can still be read
		default:
			return readResult{}, err
		}
	}
	if err == nil && result.extent.Epoch == 0 {
		err = errChangedDuringRead
	}
	if err != nil {
		return readResult{}, s.withAdvice(err)
	}
	s.observe(ctx, result.logState)
	return result, nil
}

// Read implements [mercure.Store].
func (s *Store) Read(ctx context.Context, r mercure.Range) ([]mercure.Record, mercure.Extent, error) {
	s.head.ClearStale()
	result, err := s.query(ctx, readRequest{Range: r})
	return result.records, result.extent, err
}

// ReadValues implements [mercure.ValueStore].
func (s *Store) ReadValues(ctx context.Context, r mercure.Range) ([]mercure.Record, mercure.Extent, error) {
	if s.KeepsValues() != nil {
		// Someone else may have migrated the functions. An empty result would then be wrong, and the hub would keep it.
		if err := s.reinspect(ctx); err != nil {
			return nil, mercure.Extent{}, s.withAdvice(err)
		}
	}
	result, err := s.query(ctx, readRequest{Range: r, values: true})
	return result.records, result.extent, err
}

// KeepsValues implements [mercure.ValueStore]. Current values need the newest edition of the functions.
func (s *Store) KeepsValues() error {
	if s.schema.Load().edition < edition {
		return errors.New("pgstore: the functions of format 1 keep no current values; " + migrationAdvice)
	}
	return nil
}

// Find implements [mercure.Store].
func (s *Store) Find(ctx context.Context, id string) (uint64, mercure.Extent, error) {
	result, err := s.query(ctx, readRequest{Range: mercure.Range{After: math.MaxInt64}, id: id})
	return result.foundSeq, result.extent, err
}

// Wait implements [mercure.Store].
func (s *Store) Wait(ctx context.Context, epoch, head uint64) error {
	pollCtx, cancel := context.WithTimeout(ctx, s.pollInterval)
	defer cancel()
	if s.head.Wait(pollCtx, epoch, head) == nil {
		return nil
	}
	return ctx.Err()
}
