package redisstore

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/store/internal/shared"
)

//go:embed log.lua
var source string

// A reply is what every operation of the script returns.
type reply struct {
	extent mercure.Extent
	due    bool // the retention has more to drop
	// number is the last record of an append, or the one that was found. After a read
	// it is how many of the records are updates, which come before the others.
	number uint64
	rest   []string
}

func (s *Store) run(ctx context.Context, operation string, arguments ...string) (reply, error) {
	epoch, head := s.head.Get()
	r := s.settings.Retention
	all := []any{
		operation, shared.NewEpoch(), epoch, head, time.Now().UnixMilli(), shared.MaxAncestors,
		r.Count, r.Bytes, s.settings.MaxAge(), shared.TrimRecords, shared.TrimBytes, r.Values, r.ValueBytes,
	}
	for _, argument := range arguments {
		all = append(all, argument)
	}
	// By default go-redis goes by its own timeouts and not by the context.
	done := make(chan *redis.Cmd, 1)
	go func() {
		cmd := s.script.Run(ctx, s.client, s.keys, all...)
		s.lookForNewMaster(ctx, cmd.Err())
		done <- cmd
	}()
	select {
	case cmd := <-done:
		fields, err := cmd.StringSlice()
		if err != nil {
			return reply{}, s.explain(err)
		}
		out, err := parse(fields)
		if err != nil {
			return reply{}, err
		}
		s.head.Set(out.extent.Epoch, out.extent.Head)
		if out.due {
			s.head.Doubt() // so that the hub reads again, which drops some more
		}
		return out, nil
	case <-ctx.Done():
		return reply{}, fmt.Errorf("redisstore: %w", ctx.Err())
	}
}

// lookForNewMaster has a Cluster client fetch its slot map if a server did not answer.
// By itself it would go on asking a dead master for up to a minute.
func (s *Store) lookForNewMaster(ctx context.Context, err error) {
	cluster, ok := s.client.(interface{ ReloadState(context.Context) })
	if _, answered := errors.AsType[redis.Error](err); ok && err != nil && !answered && !errors.Is(err, context.Canceled) {
		cluster.ReloadState(context.WithoutCancel(ctx))
	}
}

// numbers reads decimal numbers, and keeps the first error.
type numbers struct{ err error }

func (n *numbers) read(text string) uint64 {
	value, err := strconv.ParseUint(text, 10, 64)
	if err != nil && n.err == nil {
		n.err = fmt.Errorf("redisstore: the log is damaged: %w", err)
	}
	return value
}

var errLength = errors.New("redisstore: the script's reply has the wrong length")

func parse(fields []string) (reply, error) {
	if len(fields) < 8 {
		return reply{}, errLength
	}
	var n numbers
	x := mercure.Extent{Epoch: n.read(fields[0]), Head: n.read(fields[1]), Dropped: n.read(fields[2]), DroppedPresence: n.read(fields[3]), Ancestors: map[uint64]uint64{}}
	for ancestor := range strings.FieldsSeq(fields[4]) {
		epoch, head, _ := strings.Cut(ancestor, ":")
		x.Ancestors[n.read(epoch)] = n.read(head)
	}
	x.Evicted = n.read(fields[7])
	r := reply{extent: x, due: fields[5] != "", number: n.read(fields[6]), rest: fields[8:]}
	return r, n.err
}

// records returns those of a read, in the script's order.
func (r reply) records() ([]mercure.Record, error) {
	if len(r.rest)%3 != 0 {
		return nil, errLength
	}
	var n numbers
	records := make([]mercure.Record, len(r.rest)/3)
	for i := range records {
		f := r.rest[3*i:]
		records[i] = mercure.Record{Seq: n.read(strings.TrimSuffix(f[0], "-0")), Presence: uint64(i) >= r.number, ID: f[1], Data: f[2]}
	}
	return records, n.err
}
