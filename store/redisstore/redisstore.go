// Package redisstore keeps a hub's log in Redis Streams, so that any number of
// hubs are one cluster. It uses the application's own client: single, Sentinel
// or Cluster.
//
// An acknowledged update is as durable as Redis is set to be. What Redis loses,
// in a crash, a flush or a failover, is reported to subscribers as a gap.
package redisstore

import (
	"cmp"
	"context"
	"crypto/rand"
	_ "embed"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/store/internal/shared"
)

// An Option configures a store.
type Option func(*shared.Settings)

// WithName picks a log, so that unrelated hubs can share a server. Its keys
// start with "mercure:{name}:". The default is "default".
func WithName(name string) Option { return func(s *shared.Settings) { s.Name = name } }

// WithRetention bounds the history. The default is 100,000 updates or 256 MiB.
// Give every node the same, since the strictest prevails.
func WithRetention(r mercure.Retention) Option { return func(s *shared.Settings) { s.Retention = r } }

//go:embed log.lua
var source string

// Store is a [mercure.Store] in Redis.
type Store struct {
	retention mercure.Retention
	client    redis.UniversalClient
	script    *redis.Script
	keys      []string
	head      shared.Head

	pubsub   *redis.PubSub
	listened chan struct{}

	appending chan struct{} // guards batch; batches must reach Redis in order
	batch     uint64
}

// New opens or creates a log. ctx bounds only that. Close the store after the
// hub, and the client after the store.
func New(ctx context.Context, client redis.UniversalClient, options ...Option) (*Store, error) {
	var settings shared.Settings
	for _, option := range options {
		option(&settings)
	}
	if err := settings.Complete(); err != nil {
		return nil, fmt.Errorf("redisstore: %w", err)
	}
	if client == nil {
		return nil, errors.New("redisstore: the client is nil")
	}
	s := &Store{retention: settings.Retention, client: client, script: redis.NewScript(source), listened: make(chan struct{}), appending: make(chan struct{}, 1)}
	for _, key := range []string{"state", "updates", "presence", "ids", "writer:" + rand.Text()} {
		s.keys = append(s.keys, "mercure:{"+settings.Name+"}:"+key) // the braces put them in one Cluster slot
	}
	if _, _, err := s.Read(ctx, mercure.Range{}); err != nil {
		return nil, err
	}
	s.pubsub = client.Subscribe(ctx, s.keys[0])
	go s.listen()
	return s, nil
}

func (s *Store) listen() {
	defer close(s.listened)
	for event := range s.pubsub.ChannelWithSubscriptions() {
		var epoch, head uint64
		if m, ok := event.(*redis.Message); !ok {
			s.head.Doubt() // it has just subscribed, and may have missed something
		} else if _, err := fmt.Sscan(m.Payload, &epoch, &head); err == nil {
			s.head.Set(epoch, head)
		}
	}
}

// Close stops listening for other nodes' updates. It leaves the client open.
func (s *Store) Close() error {
	err := s.pubsub.Close()
	<-s.listened
	if errors.Is(err, redis.ErrClosed) {
		return nil
	}
	return err
}

// A reply is what every operation of the script returns.
type reply struct {
	extent mercure.Extent
	// seq is the last record of an append, or the one that was found. After a read it
	// is how many of the records are updates, which come before the presence records.
	seq     uint64
	records []mercure.Record
}

func (s *Store) run(ctx context.Context, operation string, arguments ...string) (reply, error) {
	r := s.retention
	all := []any{operation, shared.NewEpoch(), r.Count, r.Bytes, (r.Age + time.Millisecond - 1).Milliseconds(), shared.MaxAncestors}
	for _, argument := range arguments {
		all = append(all, argument)
	}
	// By default go-redis goes by its own timeouts and not by the context.
	done := make(chan *redis.Cmd, 1)
	go func() { done <- s.script.Run(ctx, s.client, s.keys, all...) }()
	select {
	case cmd := <-done:
		fields, err := cmd.StringSlice()
		if err != nil {
			return reply{}, fmt.Errorf("redisstore: %w", err)
		}
		out, err := parse(fields)
		if err == nil {
			s.head.Set(out.extent.Epoch, out.extent.Head)
		}
		return out, err
	case <-ctx.Done():
		return reply{}, fmt.Errorf("redisstore: %w", ctx.Err())
	}
}

func parse(fields []string) (r reply, err error) {
	if len(fields) < 6 || len(fields)%3 != 0 {
		return r, errors.New("redisstore: the script's reply has the wrong length")
	}
	number := func(text string) uint64 {
		n, bad := strconv.ParseUint(text, 10, 64)
		if bad != nil {
			err = fmt.Errorf("redisstore: the log's state is damaged: %w", bad)
		}
		return n
	}
	r.extent = mercure.Extent{Epoch: number(fields[0]), Head: number(fields[1]), Dropped: number(fields[2]), DroppedPresence: number(fields[3]), Ancestors: map[uint64]uint64{}}
	for ancestor := range strings.FieldsSeq(fields[4]) {
		epoch, head, _ := strings.Cut(ancestor, ":")
		r.extent.Ancestors[number(epoch)] = number(head)
	}
	r.seq = number(fields[5])
	r.records = make([]mercure.Record, len(fields)/3-2)
	for i := range r.records {
		f := fields[6+3*i:]
		r.records[i] = mercure.Record{Seq: number(strings.TrimSuffix(f[0], "-0")), Presence: uint64(i) >= r.seq, ID: f[1], Data: f[2]}
	}
	return r, err
}

// Append implements [mercure.Store].
func (s *Store) Append(ctx context.Context, records []mercure.Record) (mercure.Extent, error) {
	select {
	case s.appending <- struct{}{}:
		defer func() { <-s.appending }()
	case <-ctx.Done():
		return mercure.Extent{}, fmt.Errorf("redisstore: %w", ctx.Err())
	}
	s.batch++
	arguments := []string{strconv.FormatUint(s.batch, 10)}
	for _, r := range records {
		lane := "1"
		if r.Presence {
			lane = "2"
		}
		arguments = append(arguments, lane, r.ID, r.Data)
	}
	out, err := s.run(ctx, "append", arguments...)
	if err == nil && out.seq < uint64(len(records)) {
		err = errors.New("redisstore: the log was lost while an append was being retried")
	}
	if err != nil {
		return mercure.Extent{}, err
	}
	for i := range records {
		records[i].Seq = out.seq - uint64(len(records)-1-i)
	}
	return out.extent, nil
}

// Read implements [mercure.Store].
func (s *Store) Read(ctx context.Context, r mercure.Range) ([]mercure.Record, mercure.Extent, error) {
	s.head.Reading()
	out, err := s.run(ctx, "read", strconv.FormatUint(r.After, 10), strconv.Itoa(r.Count), strconv.Itoa(r.Bytes))
	records := out.records
	slices.SortFunc(records, func(a, b mercure.Record) int { return cmp.Compare(a.Seq, b.Seq) })
	n := 0
	for ; n < min(len(records), r.Count) && r.Bytes > 0; n++ {
		r.Bytes -= len(records[n].Data)
	}
	return records[:n], out.extent, err
}

// Find implements [mercure.Store].
func (s *Store) Find(ctx context.Context, id string) (uint64, mercure.Extent, error) {
	out, err := s.run(ctx, "find", id)
	return out.seq, out.extent, err
}

// Wait implements [mercure.Store].
func (s *Store) Wait(ctx context.Context, epoch, head uint64) error {
	return s.head.Wait(ctx, epoch, head)
}
