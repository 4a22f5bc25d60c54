package resumable

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/mercure/mercure"
)

var errTooLarge = fmt.Errorf("resumable: the stream, or all of its node's streams together, would be over the limit (WithLimits): %w", mercure.ErrTooLarge)

const (
	// maxWriters bounds the streams of one node, since an empty one counts for nothing against the limit on bytes.
	maxWriters = 50_000
	// requestGrace is how long after its end a stream holds up a shutdown in any case, since a request may be on its way.
	requestGrace = 250 * time.Millisecond
)

// A Writer writes one stream. It is safe for concurrent use. The application must close it.
type Writer struct {
	streams *Streams
	id, key string
	ctx     context.Context
	cancel  context.CancelCauseFunc

	// Streams.mu guards the rest.
	buffer
	// readers are the nodes that have asked for the stream, and are not done.
	readers  map[string]*remoteReader
	sent     int64 // the offset of the next chunk
	mustSend bool  // a chunk is due even if it has no data

	endedAt         time.Time
	timers          []*time.Timer
	releaseShutdown func()
}

type remoteReader struct {
	askedAt    int // what Streams.beats was at its last request
	unanswered int // the Number of that request, or 0 once a chunk has answered it
}

// Create starts a stream. The name is any text, and must not be in use on any node, or the error
// is [ErrExists]. ctx applies only to this call.
func (s *Streams) Create(ctx context.Context, name string) (*Writer, error) {
	w := &Writer{streams: s, id: rand.Text(), key: keyOf(name), readers: map[string]*remoteReader{}}
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.awaitMarkers(ctx); err != nil {
		return nil, err
	}
	if len(s.writers) >= maxWriters {
		return nil, fmt.Errorf("resumable: this node has %d streams already: %w", maxWriters, mercure.ErrTooMany)
	}
	w.ctx, w.cancel = context.WithCancelCause(context.WithoutCancel(ctx))
	w.releaseShutdown = s.hub.HoldShutdown()
	s.writers[w.id] = w
	if err := s.claim(ctx, w); err != nil {
		w.discard()
		return nil, err
	}
	return w, nil
}

// Context returns a context that ends when the stream does, as after [Streams.Cancel]. Its cause says
// why. It has the values of the context that was given to Create, and outlives that, so the work can
// go on after the request that started it.
func (w *Writer) Context() context.Context { return w.ctx }

// Write adds all of p to the stream, or none of it. It never waits for a reader or for the store. If
// the stream has ended, the error says why.
func (w *Writer) Write(p []byte) (int, error) {
	s, n := w.streams, int64(len(p))
	s.mu.Lock()
	defer s.mu.Unlock()
	if w.size+n > s.maxStreamBytes || s.totalBytes+n > s.maxTotalBytes {
		w.finish(errTooLarge)
	}
	if w.end != nil {
		return 0, context.Cause(w.ctx)
	}
	w.data = append(w.data, p...)
	w.size += n
	s.totalBytes += n
	w.notify()
	return len(p), nil
}

// Close ends the stream as complete, so that its readers get [io.EOF]. If it was cut short before, Close
// changes nothing and returns why.
func (w *Writer) Close() error { return w.CloseWithError(nil) }

// CloseWithError ends the stream with an error, which its readers get after its bytes. Readers on
// other nodes get only the error's text. With a nil error it is Close. Otherwise it returns nil.
func (w *Writer) CloseWithError(err error) error {
	w.streams.mu.Lock()
	defer w.streams.mu.Unlock()
	switch {
	case err == nil:
		w.finish(io.EOF)
		if !errors.Is(w.end, io.EOF) {
			return w.end
		}
	case errors.Is(err, io.EOF): // which would look like a complete stream
		w.finish(fmt.Errorf("%s: %w", err.Error(), io.ErrUnexpectedEOF))
	default:
		w.finish(err)
	}
	return nil
}

// The methods below are called with Streams.mu held.

func (w *Writer) notify() {
	w.changed.notify()
	if len(w.readers) > 0 {
		w.streams.sendSoon()
	}
}

// finish ends the stream, unless it has ended.
func (w *Writer) finish(end error) {
	if w.end != nil {
		return
	}
	w.end, w.endedAt, w.mustSend = end, time.Now(), true
	w.notify()
	if errors.Is(end, io.EOF) {
		end = io.ErrClosedPipe
	}
	w.cancel(end)
	w.after(requestGrace, w.releaseIfDelivered)
	w.after(linger, w.discard)
}

func (w *Writer) after(delay time.Duration, do func()) {
	w.timers = append(w.timers, time.AfterFunc(delay, func() {
		w.streams.mu.Lock()
		defer w.streams.mu.Unlock()
		do()
	}))
}

// releaseIfDelivered lets the hub shut down, if the stream has ended and no other node needs more of it.
func (w *Writer) releaseIfDelivered() {
	if w.end != nil && len(w.readers) == 0 && time.Since(w.endedAt) >= requestGrace {
		w.releaseShutdown()
	}
}

// discard forgets the stream, and abandons it if it is open. Readers on this node can finish what they have opened.
func (w *Writer) discard() {
	s := w.streams
	if s.writers[w.id] == nil {
		return
	}
	w.finish(ErrAbandoned)
	for _, timer := range w.timers {
		timer.Stop()
	}
	w.releaseShutdown()
	delete(s.writers, w.id)
	s.totalBytes -= w.size
}

func (w *Writer) handleRequest(from string, r *request) {
	if r.Cancel {
		w.finish(ErrCanceled)
	}
	if r.Done {
		delete(w.readers, from)
		w.releaseIfDelivered()
		return
	}
	have := min(max(r.Have, 0), w.size)
	if len(w.readers) == 0 || have < w.sent {
		w.sent = have
	}
	w.readers[from] = &remoteReader{askedAt: w.streams.beats, unanswered: r.Number}
	w.mustSend = true
	w.streams.sendSoon()
}

// dropLapsedReaders forgets the nodes that have stopped asking.
func (w *Writer) dropLapsedReaders() {
	for node, r := range w.readers {
		if w.streams.beats-r.askedAt > requestBeats {
			delete(w.readers, node)
		}
	}
	w.releaseIfDelivered()
}

func (w *Writer) hasChunk() bool { return len(w.readers) > 0 && (w.mustSend || w.sent < w.size) }

// nextChunk returns a chunk with up to maxBytes of data, and counts it as sent.
func (w *Writer) nextChunk(maxBytes int) *chunk {
	c := &chunk{Offset: w.sent, Data: w.data[w.sent:min(w.size, w.sent+int64(maxBytes))], Size: w.size, End: encodeEnd(w.end)}
	w.sent, w.mustSend = w.sent+int64(len(c.Data)), false
	for node, r := range w.readers {
		if r.unanswered == 0 {
			continue
		}
		if c.Answers == nil {
			c.Answers = map[string]int{}
		}
		c.Answers[node], r.unanswered = r.unanswered, 0
	}
	return c
}
