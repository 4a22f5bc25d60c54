package redisstore

import (
	"context"
	"crypto/rand"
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

// The parts of the script, in their order.
var (
	//go:embed lua/state.lua
	stateSource string
	//go:embed lua/trim.lua
	trimSource string
	//go:embed lua/append.lua
	appendSource string
	//go:embed lua/flush.lua
	flushSource string
	//go:embed lua/retention.lua
	retentionSource string
	//go:embed lua/check.lua
	checkSource string
	//go:embed lua/read.lua
	readSource string
)

// newScript returns the script for a store. The store's own retention is part of its text, so that Redis
// has to parse the saved one only if that differs.
func newScript(settings shared.Settings) *redis.Script {
	r := settings.Retention
	retention := fmt.Sprintf("local own_retention, max_count, max_bytes, max_age, max_values, max_value_bytes = '%s', %d, %d, %d, %d, %d\n",
		settings.RetentionText(), r.Count, r.Bytes, settings.MaxAgeMillis(), r.Values, r.ValueBytes)
	return redis.NewScript(retention + stateSource + trimSource + appendSource + flushSource + retentionSource + checkSource + readSource)
}

// A reply is what every operation of the script returns.
type reply struct {
	extent    mercure.Extent
	needsTrim bool   // the retention has more to drop
	secret    string // the secret of the announcements, or empty
	// number depends on the operation. For an append it is the sequence number of the last record,
	// and for a find that of the record found. For a read it is the number of updates, which come
	// before the presence records.
	number uint64
	rest   []string // the fields that are specific to the operation
}

// run runs an operation of the script.
//
// The script answers READONLY on a replica, and go-redis then closes the connection. So repeating the call
// works through the pooled connections to a demoted server, and reaches the server that now has its address.
// If that is a replica too, the store uses it for a while, since it can still be read.
func (s *Store) run(ctx context.Context, operation string, arguments ...string) (reply, error) {
	acceptReplica := !s.acceptReplicaUntil.Passed()
	began := time.Now()
	for attempts := uint32(1); ; attempts++ {
		out, err := s.runOnce(ctx, operation, acceptReplica, arguments)
		if acceptReplica || !redis.HasErrorPrefix(err, "READONLY") {
			return out, err
		}
		if attempts > s.client.PoolStats().TotalConns || time.Since(began) > time.Second {
			s.acceptReplicaUntil.SetIn(5 * time.Second)
		}
		acceptReplica = !s.acceptReplicaUntil.Passed()
	}
}

func (s *Store) runOnce(ctx context.Context, operation string, acceptReplica bool, arguments []string) (reply, error) {
	epoch, head := s.head.Get()
	all := make([]any, 0, 7+len(arguments))
	all = append(all, operation, acceptReplica, shared.NewEpoch(), rand.Text(), epoch, head, time.Now().UnixMilli())
	for _, argument := range arguments {
		all = append(all, argument)
	}
	// By default go-redis uses its own timeouts and ignores the context.
	done := make(chan *redis.Cmd, 1)
	s.worker.run(func() {
		cmd := s.script.Run(ctx, s.client, s.keys, all...)
		s.lookForNewMaster(ctx, cmd.Err())
		done <- cmd
	})
	select {
	case cmd := <-done:
		fields, err := cmd.Slice()
		if err != nil {
			return reply{}, s.withAdvice(err)
		}
		out, err := parseReply(fields)
		if err != nil {
			return reply{}, err
		}
		s.observe(ctx, out)
		return out, nil
	case <-ctx.Done():
		return reply{}, fmt.Errorf("redisstore: %w", ctx.Err())
	}
}

// observe records the state of the log that a reply shows.
func (s *Store) observe(ctx context.Context, out reply) {
	s.codec.SetSecret(out.secret)
	if epochChanged := s.head.Set(out.extent.Epoch, out.extent.Head); epochChanged {
		s.listener.Reconnect()
		s.retention.Save(ctx)
	}
	if out.needsTrim {
		s.head.MarkStale() // so that the hub reads again, which drops some more
	}
}

// lookForNewMaster makes a Cluster client reload its slot map if a server did not answer.
// By itself it would go on asking a dead master for up to a minute.
func (s *Store) lookForNewMaster(ctx context.Context, err error) {
	cluster, ok := s.client.(interface{ ReloadState(context.Context) })
	_, answered := errors.AsType[redis.Error](err)
	if ok && err != nil && !answered && !errors.Is(err, context.Canceled) {
		cluster.ReloadState(context.WithoutCancel(ctx))
	}
}

// A numberParser parses decimal numbers, and keeps the first error.
type numberParser struct{ err error }

func (numbers *numberParser) parse(text string) uint64 {
	value, err := strconv.ParseUint(text, 10, 64)
	if err != nil && numbers.err == nil {
		numbers.err = fmt.Errorf("redisstore: the log is damaged: %w", err)
	}
	return value
}

var errReplyLength = errors.New("redisstore: the script's reply has the wrong length")

// parseReply reads the epoch, the head, the last sequence number dropped from each class, the ancestors, whether the
// retention has more to drop, the operation's number, the last value evicted, the secret, and the rest.
func parseReply(values []any) (reply, error) {
	if len(values) < 9 {
		return reply{}, errReplyLength
	}
	fields := make([]string, len(values))
	for i, value := range values {
		switch value := value.(type) {
		case string:
			fields[i] = value
		case int64:
			fields[i] = strconv.FormatInt(value, 10)
		}
	}
	var numbers numberParser
	x := mercure.Extent{Epoch: numbers.parse(fields[0]), Head: numbers.parse(fields[1]), Dropped: numbers.parse(fields[2]), DroppedPresence: numbers.parse(fields[3]), Ancestors: map[uint64]uint64{}}
	for ancestor := range strings.FieldsSeq(fields[4]) {
		epoch, head, _ := strings.Cut(ancestor, ":")
		x.Ancestors[numbers.parse(epoch)] = numbers.parse(head)
	}
	x.Evicted = numbers.parse(fields[7])
	r := reply{extent: x, needsTrim: fields[5] != "0", number: numbers.parse(fields[6]), secret: fields[8], rest: fields[9:]}
	return r, numbers.err
}

// records returns the records of a read, in the script's order.
func (r reply) records() ([]mercure.Record, error) {
	if len(r.rest)%3 != 0 {
		return nil, errReplyLength
	}
	var numbers numberParser
	records := make([]mercure.Record, len(r.rest)/3)
	for i := range records {
		f := r.rest[3*i:]
		records[i] = mercure.Record{Seq: numbers.parse(strings.TrimSuffix(f[0], "-0")), Presence: uint64(i) >= r.number, ID: f[1], Data: f[2]}
	}
	return records, numbers.err
}
