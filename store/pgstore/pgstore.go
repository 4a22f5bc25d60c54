// Package pgstore keeps a hub's log in PostgreSQL. Any number of hubs can share the log as
// a cluster, and [Store.InTx] publishes an update inside the application's own transaction.
// Triggers and programs in other languages can publish with the SQL function
// mercure_publish (see docs/database.md).
//
// The store uses the application's connection pool. It creates its tables and SQL functions
// in the pool's current schema, with names that start with "mercure_". The version of those
// functions is called their edition. Release v0.1.0 installs edition 1, v0.2.0 edition 2,
// and v0.3.0 edition 3. See [MigrationSQL] for upgrades.
package pgstore

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/core/journal"
	"github.com/mercure/mercure/store/internal/shared"
)

// An Option configures a store.
type Option func(*config)

type config struct {
	settings     shared.Settings
	pollInterval time.Duration
	usesNotify   bool
}

// WithName sets the name of the log, so that unrelated hubs can share the tables. The
// default is "default".
func WithName(name string) Option { return func(c *config) { c.settings.Name = name } }

// WithRetention limits the history. The retention is saved with the log, and applies to all
// nodes. Without this option the store uses the saved retention, or if there is none, keeps
// up to 100,000 updates or 256 MiB.
func WithRetention(r mercure.Retention) Option { return func(c *config) { c.settings.Retention = r } }

// WithPolling makes the store poll for other nodes' updates at the interval, and use
// neither LISTEN nor NOTIFY. Those updates are then delayed by up to the interval, which
// must be between a millisecond and a second. By default the store polls every 250 ms and
// also uses LISTEN, unless it detects a connection pooler such as PgBouncer.
func WithPolling(interval time.Duration) Option {
	return func(c *config) { c.pollInterval, c.usesNotify = interval, false }
}

type announcingStore = journal.AnnouncingStore

// Store is a [mercure.Store] in PostgreSQL.
type Store struct {
	announcingStore
	config
	pool      *pgxpool.Pool
	schema    atomic.Pointer[schema]
	head      shared.Head
	codec     shared.Codec
	retention shared.RetentionSaver
	listener  shared.Listener
	// Until keepReadOnlyUntil, a connection that refuses writes is not replaced.
	keepReadOnlyUntil shared.Deadline
	// readSlots is a semaphore that limits reads to half of the pool, so that
	// connections remain for the application.
	readSlots    chan struct{}
	outboxPoller outboxPoller
}

// New opens or creates a log. It also creates or migrates the tables if necessary, provided
// that the database role is allowed to (see [MigrationSQL]). ctx applies only to this call.
//
// The store keeps one connection for LISTEN, in addition to those of the pool, unless its
// hub has [mercure.WithPublishOnly]. Close the hub first, then the store, and then the
// pool.
func New(ctx context.Context, pool *pgxpool.Pool, options ...Option) (*Store, error) {
	s := &Store{pool: pool, config: config{pollInterval: 250 * time.Millisecond, usesNotify: true}}
	for _, option := range options {
		option(&s.config)
	}
	err := s.settings.Complete()
	switch {
	case err != nil:
	case pool == nil:
		err = errors.New("the pool is nil")
	case s.pollInterval < time.Millisecond || s.pollInterval > time.Second:
		err = fmt.Errorf("WithPolling(%v): pass from a millisecond to a second", s.pollInterval)
	default:
		err = s.setUp(ctx)
	}
	if err != nil {
		return nil, s.withAdvice(err)
	}
	s.announcingStore = journal.NewAnnouncingStore(s, &s.head.Announcer)
	s.head.Announcer.PollInterval = s.pollInterval
	s.codec.MaxBytes = 7500 // a notification takes under 8,000 bytes
	s.readSlots = make(chan struct{}, max(pool.Stat().MaxConns()/2, 1))
	s.outboxPoller.wake = s.head.MarkStale
	s.outboxPoller.maxDelay = s.pollInterval
	s.retention = shared.RetentionSaver{Store: "pgstore", Settings: &s.settings, Write: s.writeRetention}
	s.retention.Save(ctx)
	if _, err := s.Append(ctx, nil); err != nil {
		return nil, err
	}
	return s, nil
}

// Close stops listening for other nodes' updates. It leaves the pool open.
func (s *Store) Close() error {
	s.outboxPoller.stop()
	s.listener.Stop()
	return nil
}
