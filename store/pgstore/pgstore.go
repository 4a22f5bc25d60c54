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

// WithName picks a log, so that unrelated hubs can share the tables. The
// default is "default".
func WithName(name string) Option { return func(c *config) { c.settings.Name = name } }

// WithRetention bounds the history, and is saved with the log for all nodes. Without it the
// saved retention applies, and if there is none, 100,000 updates or 256 MiB.
func WithRetention(r mercure.Retention) Option { return func(c *config) { c.settings.Retention = r } }

// WithPolling looks for other nodes' updates at an interval, of a second at
// most, and uses neither LISTEN nor NOTIFY. By default the store polls every 250 ms, and
// also listens unless it finds itself behind a pooler such as PgBouncer.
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

// New opens or creates a log, and migrates the tables if they need it and the database role
// is allowed to (see [MigrationSQL]). ctx applies only to this call. The store keeps one
// connection of its own, beyond the pool's size, to listen on, unless its hub only
// publishes. Close it after the hub, and the pool after the store.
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
