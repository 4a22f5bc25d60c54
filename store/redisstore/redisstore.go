// Package redisstore keeps a hub's log in Redis Streams, so that any number of hubs can
// share it as a cluster. It uses the application's own Redis client, for a single server,
// Sentinel or Redis Cluster.
//
// The durability of a published update depends on Redis's persistence settings. If Redis
// loses updates in a crash, a flush or a failover, the hub reports a gap to subscribers.
package redisstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/core/journal"
	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/store/internal/shared"
)

// An Option configures a store.
type Option func(*shared.Settings)

// WithName sets the name of the log, so that unrelated hubs can share a server. The log's
// keys start with "mercure:{name}:". The default name is "default".
func WithName(name string) Option { return func(s *shared.Settings) { s.Name = name } }

// WithRetention limits the history. The retention is saved with the log, and applies to all
// nodes. Without this option the store uses the saved retention, or if there is none, keeps
// up to 100,000 updates or 256 MiB.
func WithRetention(r mercure.Retention) Option { return func(s *shared.Settings) { s.Retention = r } }

// writerFields bounds what stores that have gone leave behind. If two pick the same field, the script
// recognizes a retried batch by the ids of its records instead.
const writerFields = 4096

type announcingStore = journal.AnnouncingStore

// Store is a [mercure.Store] in Redis.
type Store struct {
	announcingStore
	settings shared.Settings
	client   redis.UniversalClient
	script   *redis.Script
	keys     []string // in the order that the script takes them
	head     shared.Head

	retention shared.RetentionSaver

	codec     shared.Codec
	batcher   batcher
	listener  shared.Listener
	worker    worker
	closeOnce sync.Once
	// subscribeRefused is true from when the server refuses SUBSCRIBE until a subscription succeeds.
	subscribeRefused atomic.Bool

	// Until acceptReplicaUntil, calls use a replica without looking for a primary first.
	acceptReplicaUntil shared.Deadline
	// refusedBytes is the size of the last append that the server had no memory for. It is 0 once as much has
	// fitted, and no longer counts after refusedUntil.
	refusedBytes atomic.Int64
	refusedUntil shared.Deadline

	// writerField is the field of the state in which the script notes this store's last batch, under writerID.
	writerField, writerID string
	appendLock            chan struct{} // a lock that guards lastBatch; batches must reach Redis in order
	lastBatch             uint64        // the number of the last batch sent, by which the script detects a retry
}

// New opens or creates a log. ctx applies only to this call. Close the hub first, then the
// store, and then the client.
func New(ctx context.Context, client redis.UniversalClient, options ...Option) (*Store, error) {
	s := &Store{client: client, appendLock: make(chan struct{}, 1)}
	s.announcingStore = journal.NewAnnouncingStore(s, &s.head.Announcer)
	s.codec.SHA1, s.codec.MaxBytes = true, 64<<10 // a script has no other hash
	for _, option := range options {
		option(&s.settings)
	}
	if err := s.settings.Complete(); err != nil {
		return nil, fmt.Errorf("redisstore: %w", err)
	}
	if client == nil {
		return nil, errors.New("redisstore: the client is nil")
	}
	for _, key := range []string{"state", "updates", "presence", "ids", "trial", "values", "order"} {
		s.keys = append(s.keys, s.prefix()+key)
	}
	s.script, s.worker = newScript(s.settings), startWorker()
	s.batcher.flush = s.flush
	s.writerID, s.writerField = strconv.FormatUint(rand.Uint64(), 36), "writer"+strconv.Itoa(rand.IntN(writerFields))
	s.retention = shared.RetentionSaver{Store: "redisstore", Settings: &s.settings, Write: s.writeRetention}
	s.retention.Save(ctx)
	if _, _, err := s.Find(ctx, ""); err != nil {
		s.worker.stop()
		return nil, err
	}
	return s, nil
}

func (s *Store) writeRetention(ctx context.Context, replace bool) (previous string, err error) {
	out, err := s.run(ctx, "retention", s.settings.RetentionText(), strconv.FormatBool(replace))
	if err == nil && len(out.rest) != 1 {
		err = errReplyLength
	}
	if err != nil {
		return "", err
	}
	return out.rest[0], nil
}

// prefix starts every key. The braces put them all in one Cluster slot.
func (s *Store) prefix() string { return "mercure:{" + s.settings.Name + "}:" }

// Close stops listening for other nodes' updates. It leaves the client open.
func (s *Store) Close() error {
	s.batcher.flushNow()
	s.listener.Stop()
	s.closeOnce.Do(s.worker.stop)
	return nil
}

// Append implements [mercure.Store].
func (s *Store) Append(ctx context.Context, records []mercure.Record) (mercure.Extent, error) {
	select {
	case s.appendLock <- struct{}{}:
		defer func() { <-s.appendLock }()
	case <-ctx.Done():
		return mercure.Extent{}, fmt.Errorf("redisstore: %w", ctx.Err())
	}
	s.lastBatch++
	ciphertext := s.codec.Encrypt(records)
	urgent := slices.ContainsFunc(records, func(r mercure.Record) bool { return record.IsUrgent(r.Data) })
	hold := ciphertext != "" && s.batcher.shouldHold() && !urgent
	arguments := []string{s.writerField, s.writerID, strconv.FormatUint(s.lastBatch, 10), ciphertext, strconv.FormatBool(hold)}
	var size int64
	for _, r := range records {
		class := "1"
		if r.Presence {
			class = "2"
		} else if r.Unique {
			class = "u"
		}
		arguments = append(arguments, class+shared.ValueChange(r), r.ID, r.Data)
		size += int64(len(r.Data))
	}
	out, err := s.run(ctx, "append", arguments...)
	if redis.HasErrorPrefix(err, "OOM") {
		s.refusedBytes.Store(size)
		s.refusedUntil.SetIn(30 * time.Second)
	} else if err == nil && size >= s.refusedBytes.Load() {
		s.refusedBytes.Store(0)
	}
	if err == nil && len(out.rest) == 0 {
		err = errReplyLength
	}
	if err == nil && !shared.NumberRecords(records, out.number, out.rest[0]) {
		err = errors.New("redisstore: the log was lost while an append was being retried")
	}
	if err != nil {
		if hold {
			s.batcher.wasHeld(position.Position{}, true) // the batch may have been stored
		}
		return mercure.Extent{}, err
	}
	if len(out.rest) > 1 {
		s.wasHeld(position.Position{Epoch: out.extent.Epoch, Seq: out.number}, out.rest[1])
	}
	return out.extent, nil
}

// wasHeld follows an append whose announcement the server has held back, together with earlier ones. The hub
// needs those now, since they come before its own commit.
func (s *Store) wasHeld(end position.Position, earlier string) {
	s.batcher.wasHeld(end, earlier == "")
	if earlier == "" {
		return
	}
	for _, a := range s.decodeMessage(earlier) {
		s.head.Announce(a)
	}
}

// flush has the server send the announcements that it holds. If that fails, the next commit sends them, or nodes poll.
func (s *Store) flush() {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_, _ = s.run(ctx, "flush")
}

// Read implements [mercure.Store].
func (s *Store) Read(ctx context.Context, r mercure.Range) ([]mercure.Record, mercure.Extent, error) {
	s.startListening(ctx)
	s.head.ClearStale()
	out, err := s.run(ctx, "read", strconv.FormatUint(r.After, 10), strconv.Itoa(r.Count), strconv.Itoa(r.Bytes))
	if err != nil {
		return nil, mercure.Extent{}, err
	}
	records, err := out.records()
	slices.SortFunc(records, func(a, b mercure.Record) int { return cmp.Compare(a.Seq, b.Seq) })
	n := 0
	for ; n < min(len(records), r.Count) && r.Bytes > 0; n++ {
		r.Bytes -= len(records[n].Data)
	}
	return records[:n], out.extent, err
}

// ReadValues implements [mercure.ValueStore].
func (s *Store) ReadValues(ctx context.Context, r mercure.Range) ([]mercure.Record, mercure.Extent, error) {
	out, err := s.run(ctx, "values", strconv.FormatUint(r.After, 10), strconv.Itoa(max(r.Count, 0)), strconv.Itoa(r.Bytes))
	if err != nil {
		return nil, mercure.Extent{}, err
	}
	values, err := out.records()
	return values, out.extent, err
}

// KeepsValues implements [mercure.ValueStore].
func (s *Store) KeepsValues() error { return nil }

// SkipsRepeats implements [mercure.IdempotentStore].
func (s *Store) SkipsRepeats() error { return nil }

// Find implements [mercure.Store].
func (s *Store) Find(ctx context.Context, id string) (uint64, mercure.Extent, error) {
	out, err := s.run(ctx, "find", id)
	return out.number, out.extent, err
}

// Wait implements [mercure.Store].
func (s *Store) Wait(ctx context.Context, epoch, head uint64) error {
	s.startListening(ctx)
	return s.head.Wait(ctx, epoch, head)
}
