package stream

import (
	"context"
	"errors"
	"time"

	"github.com/mercure/mercure/internal/core/feed"
)

// A waiter blocks a writer until its stream is woken, and ends the stream when the request's context ends.
//
// There are two ways to watch the context. A select makes every wake-up slower, and context.AfterFunc takes
// 300 bytes more for as long as the stream lasts. So a stream uses a select until it turns out to be busy.
type waiter struct {
	ctx    context.Context
	stream *Stream
	wake   <-chan struct{}
	fills  int         // the number of times that the writer has asked for output
	stop   func() bool // undoes context.AfterFunc; nil until that has been called
}

// A stream is busy once it has asked for output more than once per second on average, apart from
// the first few times.
const initialFills = 4

func newWaiter(ctx context.Context, s *Stream) waiter {
	w := waiter{ctx: ctx, stream: s, wake: s.wakeChannel()}
	if _, ok := ctx.Deadline(); ok {
		w.watchInBackground() // a deadline must also end a stream that is blocked in a write
	}
	return w
}

// beforeFill is called each time that the writer asks for output. A writer with a backlog does that without waiting.
func (w *waiter) beforeFill(now time.Duration) {
	if w.stop != nil {
		return
	}
	if w.ctx.Err() != nil {
		w.stream.endWithContext(w.ctx)
		return
	}
	w.fills++
	if w.fills > initialFills+int((now-w.stream.openedAt)/time.Second) {
		w.watchInBackground()
	}
}

func (w *waiter) watchInBackground() {
	ctx, s := w.ctx, w.stream
	w.stop = context.AfterFunc(ctx, func() { s.endWithContext(ctx) })
}

func (w *waiter) wait() {
	if w.stop != nil {
		<-w.wake
		return
	}
	select {
	case <-w.wake:
	case <-w.ctx.Done(): // beforeFill will end the stream
	}
}

func (w *waiter) close() {
	if w.stop != nil {
		w.stop()
	}
}

// endWithContext ends the stream because its request's context has ended.
func (s *Stream) endWithContext(ctx context.Context) {
	if errors.Is(ctx.Err(), context.DeadlineExceeded) {
		s.subscriber.End(feed.Deadline)
	}
	s.subscriber.End(feed.Gone)
}
