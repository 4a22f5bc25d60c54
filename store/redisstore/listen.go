package redisstore

import (
	"context"
	"errors"
	"os"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/mercure/mercure/internal/ctxsync"
)

// pingAfter is how long the channel may be silent before the connection is tested, and then how long the
// server has to answer.
const pingAfter = 5 * time.Second

// startListening follows the log's channel until Close. It waits briefly for the first attempt to subscribe,
// so that Check can report a refusal.
func (s *Store) startListening(ctx context.Context) {
	attempted := make(chan struct{}, 1)
	s.listener.Start(func(ctx context.Context) (again bool) {
		s.listenOnce(ctx, func() {
			select {
			case attempted <- struct{}{}:
			default:
			}
		})
		if s.subscribeRefused.Load() {
			_ = ctxsync.Sleep(ctx, 5*time.Second)
		}
		return true
	})
	select {
	case <-attempted:
	case <-ctx.Done():
	case <-time.After(time.Second):
	}
}

// listenOnce listens on one connection, until it fails or ctx ends. It calls attempted once it knows whether
// it could subscribe.
func (s *Store) listenOnce(ctx context.Context, attempted func()) {
	defer attempted()
	pubsub := s.subscribe(ctx)
	if pubsub == nil {
		return
	}
	defer pubsub.Close()
	defer context.AfterFunc(ctx, func() { _ = pubsub.Close() })() // a read does not end with its context

	for pinged := false; ; {
		event, err := pubsub.ReceiveTimeout(ctx, pingAfter)
		if errors.Is(err, os.ErrDeadlineExceeded) && !pinged && pubsub.Ping(ctx) == nil {
			pinged = true
			continue
		}
		if err != nil {
			if _, refused := errors.AsType[redis.Error](err); refused && !redis.IsLoadingError(err) {
				s.subscribeRefused.Store(true)
			}
			return
		}
		pinged = false
		switch event := event.(type) {
		case *redis.Message:
			s.head.Announce(s.codec.Decode(event.Payload))
		case *redis.Subscription:
			s.subscribeRefused.Store(false)
			s.head.MarkStale() // a message may have been missed until now
			attempted()
		}
	}
}

// subscribe returns nil if the client is a Ring with all of its shards down, whose Subscribe panics.
func (s *Store) subscribe(ctx context.Context) *redis.PubSub {
	if _, ring := s.client.(*redis.Ring); ring {
		defer func() { _ = recover() }()
	}
	return s.client.Subscribe(ctx, s.keys[0])
}
