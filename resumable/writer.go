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
	readers map[string]*remoteReader

	isWhole       bool // it has ended with io.EOF
	endedAt       time.Time
	timers        []*time.Timer
	holdsShutdown bool // it is counted in Streams.holds
}

// A remoteReader is another node. Each has its own offset, so that one which catches up does not delay the others.
type remoteReader struct {
	askedAt    int   // what Streams.beats was at its last request
	unanswered int   // the Number of that request, or 0 once a chunk has answered it
	sent       int64 // the offset of its next chunk
	mustSend   bool  // a chunk is due even if it has no data
}

// Create starts a stream, and returns its writer. The name can be any text. If it is in use
// on any node, Create returns [ErrExists]. ctx applies only to this call, and not to the
// stream.
//
// A node has at most 50,000 streams, counting those that ended within the last minute.
// Beyond that, Create returns [mercure.ErrTooMany].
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
	w.holdShutdown(true)
	s.writers[w.id] = w
	if err := s.claim(ctx, w); err != nil {
		w.discard()
		return nil, err
	}
	return w, nil
}

// Context returns a context that is canceled when the stream ends, for example by
// [Streams.Cancel]. [context.Cause] gives the reason. The context has the values of the one
// that was passed to Create, but is not canceled with it, so the work can continue after
// the request that started it.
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

// Close ends the stream as complete, so that its readers get [io.EOF]. If the stream has
// already ended with an error, Close changes nothing and returns that error.
func (w *Writer) Close() error { return w.CloseWithError(nil) }

// CloseWithError ends the stream with an error, which readers get after the bytes that were
// written. Readers on other nodes get only the error's text. If err is nil, CloseWithError
// is the same as [Writer.Close]. Otherwise it returns nil.
func (w *Writer) CloseWithError(err error) error {
	w.streams.mu.Lock()
	defer w.streams.mu.Unlock()
	switch {
	case err == nil:
		w.finish(io.EOF)
		if !w.isWhole {
			return context.Cause(w.ctx)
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
	w.end, w.endedAt = end, time.Now()
	for _, r := range w.readers {
		r.mustSend = true
	}
	w.notify()
	if errors.Is(end, io.EOF) {
		w.isWhole, end = true, io.ErrClosedPipe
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
		w.holdShutdown(false)
	}
}

// holdShutdown says whether the hub should wait for this stream. All streams share one hold, so that a shutdown
// which is waiting also waits for those that start meanwhile.
func (w *Writer) holdShutdown(holds bool) {
	s := w.streams
	switch {
	case holds == w.holdsShutdown:
	case holds:
		if s.holds == 0 {
			s.releaseShutdown = s.hub.HoldShutdown()
		}
		s.holds++
	default:
		s.holds--
		if s.holds == 0 {
			s.releaseShutdown()
		}
	}
	w.holdsShutdown = holds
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
	w.holdShutdown(false)
	delete(s.writers, w.id)
	s.totalBytes -= w.size
	if w.users > 0 {
		s.chargeCopy(&w.buffer)
	}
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
	w.readers[from] = &remoteReader{askedAt: w.streams.beats, unanswered: r.Number, sent: min(max(r.Have, 0), w.size), mustSend: true}
	w.holdShutdown(true)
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

func (w *Writer) isDue(r *remoteReader) bool { return r.mustSend || r.sent < w.size }

// nextChunk returns a chunk with up to maxBytes of data from an offset, and counts it as sent to every node that it suits.
func (w *Writer) nextChunk(offset int64, maxBytes int) *chunk {
	end := min(w.size, offset+int64(maxBytes))
	c := &chunk{Offset: offset, Data: w.data[offset:end], Size: w.size, End: encodeEnd(w.end, maxBytes)}
	for node, r := range w.readers {
		if r.sent < offset {
			c.Behind = append(c.Behind, node)
			continue
		}
		r.sent, r.mustSend = max(r.sent, end), false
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
