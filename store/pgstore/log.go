package pgstore

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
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

// The other values of that column in the result of mercure_fetch.
const (
	stateRow  = 0
	outboxRow = -1
)

// A logState is the state of the log, as a call reports it.
type logState struct {
	extent     mercure.Extent // zero if the log is missing or needs a new epoch
	needsWrite bool           // the outbox has rows to append, or the retention has records to drop
	secret     string         // the secret of the announcements, or empty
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
	s.codec.SetSecret(state.secret)
	if epochChanged := s.head.Set(state.extent.Epoch, state.extent.Head); epochChanged {
		s.listener.Reconnect()
		_ = s.reinspect(ctx) // if it fails, Check tries again
		s.retention.Save(ctx)
	}
	if state.needsWrite {
		s.head.MarkStale() // so that the hub reads again, which does more of the pending work
	}
}

// A writeRequest is what one write asks for.
type writeRequest struct {
	records []mercure.Record
	// expectedOutbox is what a read has just seen in the outbox, so that it can be announced.
	expectedOutbox []mercure.Record
	dryRun         bool
}

func (s *Store) writeCall(sch *schema, w writeRequest) call {
	if sch.edition < edition {
		return s.olderWriteCall(sch, w)
	}
	ciphertext := ""
	if s.usesNotify {
		ciphertext = s.codec.Encrypt(slices.Concat(w.expectedOutbox, w.records))
	}
	c := call{writes: true}
	arguments := c.list(slices.Concat(
		[]param{textParam(s.settings.Name), s.retentionParam(), intParam(shared.NewEpoch()), textParam(rand.Text())},
		recordParams(w.records),
		[]param{textParam(strconv.FormatBool(s.usesNotify)), textParam(ciphertext), dataParam(w.expectedOutbox)},
	)...)
	c.sql = "SELECT state, secret, repeats FROM " + sch.name + ".mercure_commit(" + arguments + ")"
	return c
}

// A writeResult is what one write returns.
type writeResult struct {
	logState
	// If stored is false, the call did not get as far as the records, and the caller must send them again.
	stored  bool
	repeats string // the records that were left out, as shared.NumberRecords takes them
}

// write makes one call, which does a bounded amount of work.
func (s *Store) write(ctx context.Context, w writeRequest) (result writeResult, err error) {
	err = s.run(ctx, func(sch *schema) call {
		c := s.writeCall(sch, w)
		c.dryRun = w.dryRun
		c.scanRow = func(types *pgtype.Map, values [][]byte) error {
			result.stored, result.secret, result.repeats = values[0] != nil, string(values[1]), string(values[2])
			if !result.stored {
				return nil
			}
			return result.scan(types, values[0])
		}
		return c
	})
	return result, err
}

// Append implements [mercure.Store].
func (s *Store) Append(ctx context.Context, records []mercure.Record) (mercure.Extent, error) {
	if slices.ContainsFunc(records, func(r mercure.Record) bool { return r.Key != "" }) {
		if err := s.KeepsValues(); err != nil {
			return mercure.Extent{}, err
		}
	}
	if slices.ContainsFunc(records, func(r mercure.Record) bool { return r.Unique }) {
		if err := s.SkipsRepeats(); err != nil {
			return mercure.Extent{}, err
		}
	}
	return s.commit(ctx, writeRequest{records: records})
}

// commit writes until the records are stored, and sets their sequence numbers.
func (s *Store) commit(ctx context.Context, w writeRequest) (mercure.Extent, error) {
	for {
		result, err := s.write(ctx, w)
		if err != nil {
			return mercure.Extent{}, s.withAdvice(err)
		}
		if !result.stored {
			continue
		}
		shared.NumberRecords(w.records, result.extent.Head, result.repeats)
		s.observe(ctx, result.logState)
		return result.extent, nil
	}
}

// A readResult is what one read returns.
type readResult struct {
	logState
	foundSeq uint64 // the sequence number of the record with the requested id, or 0
	records  []mercure.Record
	outbox   []mercure.Record // the data of the first rows in the outbox
}

func (result *readResult) scan(types *pgtype.Map, values [][]byte) error {
	class, seq := int32(binary.BigEndian.Uint32(values[0])), binary.BigEndian.Uint64(values[1])
	switch class {
	case stateRow:
		result.foundSeq, result.secret = seq, string(values[3])
		return result.logState.scan(types, values[4])
	case outboxRow:
		result.outbox = append(result.outbox, mercure.Record{Data: string(values[3])})
	default:
		result.records = append(result.records, mercure.Record{Seq: seq, ID: string(values[2]), Data: string(values[3]), Presence: class == presenceClass})
	}
	return nil
}

// A readRequest is what one read asks for.
type readRequest struct {
	mercure.Range
	values bool   // read current values instead of the log
	id     string // an id to look up, or empty
}

// params returns the parameters that every edition takes in a row: the range, and the id.
func (r readRequest) params() []param {
	var id param
	if r.id != "" {
		id = param{[]byte(r.id), pgtype.BinaryFormatCode}
	}
	return []param{intParam(min(r.After, math.MaxInt64)), intParam(min(max(r.Count, 0), math.MaxInt32)), intParam(r.Bytes), id}
}

func (s *Store) readCall(sch *schema, r readRequest) call {
	if sch.edition < edition {
		return s.olderReadCall(sch, r)
	}
	c := call{lockTables: true}
	arguments := c.list(textParam(s.settings.Name), s.retentionParam()) + ", " + c.list(r.params()...) + ", " + strconv.FormatBool(r.values)
	c.sql = "SELECT lane, seq, id, data, state FROM " + sch.name + ".mercure_fetch(" + arguments + ")"
	return c
}

func (s *Store) readOnce(ctx context.Context, r readRequest) (result readResult, err error) {
	err = s.run(ctx, func(sch *schema) call {
		result = readResult{}
		c := s.readCall(sch, r)
		c.scanRow = result.scan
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
		_, err = s.commit(ctx, writeRequest{expectedOutbox: result.outbox})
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
	s.listener.Start(s.listen)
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

// KeepsValues implements [mercure.ValueStore]. It returns an error if the database's
// functions are older than edition 2. See [MigrationSQL].
func (s *Store) KeepsValues() error {
	if s.schema.Load().edition < 2 {
		return errors.New("pgstore: the functions of edition 1 keep no current values; " + migrationAdvice)
	}
	return nil
}

// SkipsRepeats implements [mercure.IdempotentStore]. It returns an error if the database's
// functions are older than edition 3. See [MigrationSQL].
func (s *Store) SkipsRepeats() error {
	if found := s.schema.Load().edition; found < 3 {
		return fmt.Errorf("pgstore: the functions of edition %d cannot leave out repeats; %s", found, migrationAdvice)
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
	s.listener.Start(s.listen)
	pollCtx, cancel := context.WithTimeout(ctx, s.pollInterval)
	defer cancel()
	if s.head.Wait(pollCtx, epoch, head) == nil {
		return nil
	}
	return ctx.Err()
}
