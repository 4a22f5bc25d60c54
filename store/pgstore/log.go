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

// The lanes of mercure_records.
const (
	updateLane   = 1
	presenceLane = 2
)

// An outcome is what a call says of the log.
type outcome struct {
	extent mercure.Extent // zero if there is no log that can be believed
	due    bool           // a write has work to do, in the outbox or for the retention
}

// facts returns SQL that gives a state of edition 1 as later editions do.
func facts(state, due string) string {
	return "ARRAY[" + due + "::int, " + state + ".epoch, " + state + ".head, " + state + ".dropped[1], " + state + ".dropped[2], 0] || " + state + ".ancestors"
}

func (o *outcome) scan(types *pgtype.Map, value []byte) error {
	var f []uint64
	if err := types.Scan(pgtype.Int8ArrayOID, pgtype.BinaryFormatCode, value, &f); err != nil || len(f) < 6 {
		return errors.Join(errors.New("the log's state is damaged"), err)
	}
	o.due = f[0] != 0
	o.extent = mercure.Extent{Epoch: f[1], Head: f[2], Dropped: f[3], DroppedPresence: f[4], Evicted: f[5], Ancestors: map[uint64]uint64{}}
	for pairs := f[6:]; len(pairs) >= 2; pairs = pairs[2:] {
		o.extent.Ancestors[pairs[0]] = pairs[1]
	}
	return nil
}

func (s *Store) note(ctx context.Context, o outcome) {
	if before := s.epoch.Swap(o.extent.Epoch); before != 0 && before != o.extent.Epoch {
		_ = s.reinspect(ctx) // if it fails, Check tries again
	}
	s.head.Set(o.extent.Epoch, o.extent.Head)
	if o.due {
		s.head.Doubt() // so that the hub reads again, which does some more
	}
}

// write makes one bounded write. Unless it reports stored, the records are yet to be.
func (s *Store) write(ctx context.Context, records []mercure.Record, trial bool) (o outcome, stored bool, err error) {
	r := s.settings.Retention
	err = s.run(ctx, func(in *schema) call {
		c := call{
			sql: "SELECT " + facts("s", "false") + " FROM " + in.name + ".mercure_write($1, $2, $3, $4, $5, $6, $7, $8, $9) AS s",
			scalars: [][]byte{
				[]byte(s.settings.Name), number(shared.NewEpoch()), number(shared.MaxAncestors), number(r.Count), number(r.Bytes), number(s.settings.MaxAge()),
			},
			records: records, withRecords: true, trial: trial,
			row: func(types *pgtype.Map, values [][]byte) error {
				stored = values[0] != nil
				if !stored {
					return nil
				}
				return o.scan(types, values[0])
			},
		}
		if in.edition > 1 {
			c.sql = "SELECT " + in.name + ".mercure_append($1, $2, $3, $4, $5, $6, $12, $13, $14, $7, $8, $9, $10, $11)"
			c.scalars = append(c.scalars, number(shared.TrimRecords), number(shared.TrimBytes), strconv.AppendBool(nil, s.listens), number(r.Values), number(r.ValueBytes))
		}
		return c
	})
	return o, stored, err
}

// Append implements [mercure.Store].
func (s *Store) Append(ctx context.Context, records []mercure.Record) (mercure.Extent, error) {
	if slices.ContainsFunc(records, func(r mercure.Record) bool { return r.Key != "" }) {
		if err := s.KeepsValues(); err != nil {
			return mercure.Extent{}, err
		}
	}
	for {
		o, stored, err := s.write(ctx, records, false)
		if err != nil {
			return mercure.Extent{}, s.explain(err)
		}
		if !stored {
			continue
		}
		for i := range records {
			records[i].Seq = o.extent.Head - uint64(len(records)-1-i)
		}
		s.note(ctx, o)
		return o.extent, nil
	}
}

// A sight is what one read finds.
type sight struct {
	outcome
	found   uint64
	records []mercure.Record
}

func (v *sight) scan(types *pgtype.Map, values [][]byte) error {
	lane, seq := binary.BigEndian.Uint32(values[0]), binary.BigEndian.Uint64(values[1])
	if lane == 0 {
		v.found = seq
		return v.outcome.scan(types, values[4])
	}
	v.records = append(v.records, mercure.Record{Seq: seq, ID: string(values[2]), Data: string(values[3]), Presence: lane == presenceLane})
	return nil
}

// A question is what one read is for.
type question struct {
	mercure.Range
	values bool   // the range is of current values
	id     string // to look for, unless it is empty
}

func (s *Store) look(ctx context.Context, r question) (v sight, err error) {
	var wanted []byte
	if r.id != "" {
		wanted = hex.AppendEncode([]byte(`\x`), []byte(r.id))
	}
	err = s.run(ctx, func(in *schema) call {
		v = sight{}
		if r.values && in.edition == 1 {
			r.After = math.MaxInt64 // there are none
		}
		c := call{
			sql: "WITH r AS (SELECT * FROM " + in.name + ".mercure_read($1, $2, $3, $4, $5, $6)) " +
				"SELECT 0, found_seq, NULL::bytea, NULL::bytea, " + facts("(state)", "due") + " FROM r " +
				"UNION ALL SELECT u.*, NULL FROM r, unnest(lanes, seqs, ids, datas) AS u ORDER BY 2",
			scalars: [][]byte{
				[]byte(s.settings.Name), number(s.settings.MaxAge()), number(min(r.After, math.MaxInt64)), number(min(max(r.Count, 0), math.MaxInt32)), number(r.Bytes), wanted,
			},
			row: v.scan,
		}
		if in.edition > 1 {
			c.sql = "SELECT lane, seq, id, data, facts FROM " + in.name + ".mercure_look($1, $7, $8, $2, $3, $4, $5, $6, $9)"
			c.scalars = append(c.scalars, number(s.settings.Retention.Count), number(s.settings.Retention.Bytes), strconv.AppendBool(nil, r.values))
		}
		return c
	})
	return v, err
}

var errUnsettled = errors.New("the log was changed from outside while it was being read")

// query is look, after a write if the log needs a new epoch, has rows in the outbox or
// has records to drop.
func (s *Store) query(ctx context.Context, r question) (sight, error) {
	select {
	case s.readers <- struct{}{}:
		defer func() { <-s.readers }()
	case <-ctx.Done():
		return sight{}, s.explain(ctx.Err())
	}
	v, err := s.look(ctx, r)
	if believed := v.extent.Epoch != 0; err == nil && (!believed || v.due) {
		_, err = s.Append(ctx, nil)
		switch {
		case err == nil:
			v, err = s.look(ctx, r)
		case believed:
			v.due, err = false, nil // a database that takes no writes can still be read
		default:
			return sight{}, err
		}
	}
	if err == nil && v.extent.Epoch == 0 {
		err = errUnsettled
	}
	if err != nil {
		return sight{}, s.explain(err)
	}
	s.note(ctx, v.outcome)
	return v, nil
}

// Read implements [mercure.Store].
func (s *Store) Read(ctx context.Context, r mercure.Range) ([]mercure.Record, mercure.Extent, error) {
	s.head.Reading()
	v, err := s.query(ctx, question{Range: r})
	return v.records, v.extent, err
}

// ReadValues implements [mercure.ValueStore].
func (s *Store) ReadValues(ctx context.Context, r mercure.Range) ([]mercure.Record, mercure.Extent, error) {
	if s.KeepsValues() != nil {
		// "There are none" must not be the answer after a migration, or the hub would keep it.
		if err := s.reinspect(ctx); err != nil {
			return nil, mercure.Extent{}, s.explain(err)
		}
	}
	v, err := s.query(ctx, question{Range: r, values: true})
	return v.records, v.extent, err
}

// KeepsValues implements [mercure.ValueStore]. It takes the newest functions.
func (s *Store) KeepsValues() error {
	if s.schema.Load().edition < edition {
		return errors.New("pgstore: the functions of format 1 keep no current values; " + migrationAdvice)
	}
	return nil
}

// Find implements [mercure.Store].
func (s *Store) Find(ctx context.Context, id string) (uint64, mercure.Extent, error) {
	v, err := s.query(ctx, question{Range: mercure.Range{After: math.MaxInt64}, id: id})
	return v.found, v.extent, err
}

// Wait implements [mercure.Store].
func (s *Store) Wait(ctx context.Context, epoch, head uint64) error {
	poll, cancel := context.WithTimeout(ctx, s.poll)
	defer cancel()
	if s.head.Wait(poll, epoch, head) == nil {
		return nil
	}
	return ctx.Err()
}
