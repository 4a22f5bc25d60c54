// Package pgstore keeps a hub's log in PostgreSQL, so that any number of hubs
// are one cluster, and an update can be published inside the application's own
// transaction. It uses the application's pool, and creates its tables, whose
// names start with "mercure_", in the pool's current schema.
package pgstore

import (
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/store/internal/shared"
)

// An Option configures a store.
type Option func(*config)

type config struct {
	settings shared.Settings
	poll     time.Duration
	listens  bool
}

// WithName picks a log, so that unrelated hubs can share the tables. The
// default is "default".
func WithName(name string) Option { return func(c *config) { c.settings.Name = name } }

// WithRetention bounds the history. The default is 100,000 updates or 256 MiB.
// Give every node the same, since the strictest prevails.
func WithRetention(r mercure.Retention) Option { return func(c *config) { c.settings.Retention = r } }

// WithPolling looks for other nodes' updates at an interval, of a second at
// most, and does not use LISTEN. By default the store polls every 250 ms, and
// also listens unless it finds itself behind a pooler such as PgBouncer.
func WithPolling(interval time.Duration) Option {
	return func(c *config) { c.poll, c.listens = interval, false }
}

// Store is a [mercure.Store] in PostgreSQL.
type Store struct {
	config
	pool     *pgxpool.Pool
	schema   string
	head     shared.Head
	stop     context.CancelFunc
	listened chan struct{}
}

// New opens or creates a log. ctx bounds only that. The store keeps one
// connection of its own, beyond the pool's size, to listen on. Close it after
// the hub, and the pool after the store.
func New(ctx context.Context, pool *pgxpool.Pool, options ...Option) (*Store, error) {
	s := &Store{pool: pool, config: config{poll: 250 * time.Millisecond, listens: true}, listened: make(chan struct{})}
	for _, option := range options {
		option(&s.config)
	}
	err := s.settings.Complete()
	switch {
	case err != nil:
	case pool == nil:
		err = errors.New("the pool is nil")
	case s.poll < time.Millisecond || s.poll > time.Second:
		err = fmt.Errorf("WithPolling(%v): pass from a millisecond to a second", s.poll)
	default:
		s.schema, err = s.setUp(ctx)
	}
	if err != nil {
		return nil, wrap(err)
	}
	if _, err := s.Append(ctx, nil); err != nil {
		return nil, err
	}
	ctx, s.stop = context.WithCancel(context.Background())
	go s.listen(ctx)
	return s, nil
}

// Close stops listening for other nodes' updates. It leaves the pool open.
func (s *Store) Close() error {
	s.stop()
	<-s.listened
	return nil
}

func wrap(err error) error { return fmt.Errorf("pgstore: %w", err) }

func (s *Store) maxAge() int64 {
	return (s.settings.Retention.Age + time.Millisecond - 1).Milliseconds()
}

// state is the part of a mercure_state row that makes an extent.
type state struct {
	epoch, head        uint64
	ancestors, dropped []uint64
}

func (s *Store) extent(st state) mercure.Extent {
	x := mercure.Extent{Epoch: st.epoch, Head: st.head, Dropped: st.dropped[0], DroppedPresence: st.dropped[1], Ancestors: map[uint64]uint64{}}
	for i := 0; i+1 < len(st.ancestors); i += 2 {
		x.Ancestors[st.ancestors[i]] = st.ancestors[i+1]
	}
	s.head.Set(x.Epoch, x.Head)
	return x
}

// Append implements [mercure.Store].
func (s *Store) Append(ctx context.Context, records []mercure.Record) (mercure.Extent, error) {
	lanes, ids, datas := make([]int32, len(records)), make([][]byte, len(records)), make([][]byte, len(records))
	for i, r := range records {
		if lanes[i], ids[i], datas[i] = 1, []byte(r.ID), []byte(r.Data); r.Presence {
			lanes[i] = 2
		}
	}
	// One round trip. The function must see what committed while it waited for
	// its lock, whatever the database's default isolation is.
	var (
		batch pgx.Batch
		st    state
	)
	batch.Queue(`BEGIN ISOLATION LEVEL READ COMMITTED`)
	batch.Queue(`SELECT epoch, head, ancestors, dropped FROM `+s.schema+`.mercure_write($1, $2, $3, $4, $5, $6, $7, $8, $9)`,
		s.settings.Name, int64(shared.NewEpoch()), shared.MaxAncestors, s.settings.Retention.Count, s.settings.Retention.Bytes, s.maxAge(), lanes, ids, datas,
	).QueryRow(func(row pgx.Row) error { return row.Scan(&st.epoch, &st.head, &st.ancestors, &st.dropped) })
	batch.Queue(`COMMIT`)
	if err := s.pool.SendBatch(ctx, &batch).Close(); err != nil {
		return mercure.Extent{}, wrap(err)
	}
	for i := range records {
		records[i].Seq = st.head - uint64(len(records)-1-i)
	}
	return s.extent(st), nil
}

// text is a bytea that is copied only once on its way into a record.
type text string

func (t *text) ScanBytes(b []byte) error {
	*t = text(b)
	return nil
}

// query reads, after writing if the log has a new server, rows in the outbox or
// records that have aged out.
func (s *Store) query(ctx context.Context, r mercure.Range, id []byte) (records []mercure.Record, seq uint64, x mercure.Extent, err error) {
	var (
		st         state
		due        bool
		seqs       []uint64
		lanes      []int32
		ids, datas []text
	)
	read := func() error {
		return s.pool.QueryRow(ctx, `SELECT (state).epoch, (state).head, (state).ancestors, (state).dropped, due, found_seq, seqs, lanes, ids, datas
			FROM `+s.schema+`.mercure_read($1, $2, $3, $4, $5, $6)`,
			s.settings.Name, s.maxAge(), int64(min(r.After, math.MaxInt64)), min(max(r.Count, 0), math.MaxInt32), r.Bytes, id,
		).Scan(&st.epoch, &st.head, &st.ancestors, &st.dropped, &due, &seq, &seqs, &lanes, &ids, &datas)
	}
	if err = read(); errors.Is(err, pgx.ErrNoRows) || err == nil && due {
		if _, err := s.Append(ctx, nil); err != nil {
			return nil, 0, x, err
		}
		if err = read(); due {
			s.head.Doubt() // the outbox has more
		}
	}
	if err != nil {
		return nil, 0, x, wrap(err)
	}
	records = make([]mercure.Record, len(seqs))
	for i := range records {
		records[i] = mercure.Record{Seq: seqs[i], ID: string(ids[i]), Data: string(datas[i]), Presence: lanes[i] == 2}
	}
	return records, seq, s.extent(st), nil
}

// Read implements [mercure.Store].
func (s *Store) Read(ctx context.Context, r mercure.Range) ([]mercure.Record, mercure.Extent, error) {
	s.head.Reading()
	records, _, x, err := s.query(ctx, r, nil)
	return records, x, err
}

// Find implements [mercure.Store].
func (s *Store) Find(ctx context.Context, id string) (uint64, mercure.Extent, error) {
	_, seq, x, err := s.query(ctx, mercure.Range{After: math.MaxInt64}, []byte(id))
	return seq, x, err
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
