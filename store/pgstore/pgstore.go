// Package pgstore keeps a hub's log in PostgreSQL, so that any number of hubs
// are one cluster, and an update can be published inside the application's own
// transaction. It uses the application's pool, and creates its tables, whose
// names start with "mercure_", in the pool's current schema.
package pgstore

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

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
// most, and uses neither LISTEN nor NOTIFY. By default the store polls every 250 ms, and
// also listens unless it finds itself behind a pooler such as PgBouncer.
func WithPolling(interval time.Duration) Option {
	return func(c *config) { c.poll, c.listens = interval, false }
}

// Store is a [mercure.Store] in PostgreSQL.
type Store struct {
	config
	pool   *pgxpool.Pool
	schema atomic.Pointer[schema]
	epoch  atomic.Uint64 // the last that a call has seen
	head   shared.Head
	// readers has a value for each read under way. They get half of the pool at most,
	// which leaves the application room.
	readers  chan struct{}
	reminder reminder
	stop     context.CancelFunc // ends listen
	listened chan struct{}      // closed when that returns
}

// New opens or creates a log, and migrates the tables if they need it and its role
// may (see [MigrationSQL]). ctx bounds only that. The store keeps one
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
		err = s.setUp(ctx)
	}
	if err != nil {
		return nil, s.explain(err)
	}
	s.readers = make(chan struct{}, max(pool.Stat().MaxConns()/2, 1))
	s.reminder.remind, s.reminder.until = s.head.Doubt, s.poll
	if _, err := s.Append(ctx, nil); err != nil {
		return nil, err
	}
	ctx, s.stop = context.WithCancel(context.Background())
	go s.listen(ctx)
	return s, nil
}

// Close stops listening for other nodes' updates. It leaves the pool open.
func (s *Store) Close() error {
	s.reminder.stop()
	s.stop()
	<-s.listened
	return nil
}
