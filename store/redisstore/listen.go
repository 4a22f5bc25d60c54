package redisstore

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/mercure/mercure/internal/core/journal"
	"github.com/mercure/mercure/internal/ctxsync"
)

// pingInterval is how often the connection is tested, and how long the server has to answer.
const pingInterval = 5 * time.Second

// startListening follows the log's channel until Close, unless the store does already. It waits briefly for
// the first attempt to subscribe, so that Check can report a refusal.
func (s *Store) startListening(ctx context.Context) {
	attempted := make(chan struct{}, 1)
	started := s.listener.Start(func(ctx context.Context) (again bool) {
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
	if !started {
		return
	}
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

	// The pinger closes the connection when ctx ends or the server is silent. A deadline on each read would cost more.
	var heard atomic.Bool
	pingCtx, stopPinging := context.WithCancel(ctx)
	var pinger sync.WaitGroup
	defer pinger.Wait()
	defer stopPinging()
	pinger.Go(func() {
		defer pubsub.Close() // which ends the read below
		for ctxsync.Sleep(pingCtx, pingInterval) == nil && heard.Swap(false) {
			_ = pubsub.Ping(pingCtx)
		}
	})

	for {
		event, err := pubsub.Receive(ctx)
		if err != nil {
			if _, refused := errors.AsType[redis.Error](err); refused && !redis.HasErrorPrefix(err, "LOADING") {
				s.subscribeRefused.Store(true)
			}
			return
		}
		heard.Store(true)
		switch event := event.(type) {
		case *redis.Message:
			s.receive(event.Payload)
		case *redis.Subscription:
			s.subscribeRefused.Store(false)
			s.head.MarkStale() // a message may have been missed until now
			attempted()
		}
	}
}

// maxBatch is more announcements than the script sends in one message. It bounds what a forged one costs.
const maxBatch = 256

// decodeMessage returns the announcements of a message, oldest first. The message has one on each line, newest first.
func (s *Store) decodeMessage(message string) (announcements []journal.Announcement) {
	for _, line := range slices.Backward(strings.SplitN(strings.TrimSuffix(message, "\n"), "\n", maxBatch)) {
		announcements = append(announcements, s.codec.Decode(line))
	}
	return announcements
}

func (s *Store) receive(message string) {
	for _, a := range s.decodeMessage(message) {
		if len(a.Records) > 0 {
			s.batcher.announced(a.Extent.End())
		}
		s.head.Announce(a)
	}
}

// subscribe returns nil if the client is a Ring with all of its shards down, whose Subscribe panics.
func (s *Store) subscribe(ctx context.Context) *redis.PubSub {
	if _, ring := s.client.(*redis.Ring); ring {
		defer func() { _ = recover() }()
	}
	return s.client.Subscribe(ctx, s.keys[0])
}
