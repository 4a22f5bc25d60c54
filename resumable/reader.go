package resumable

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/mercure/mercure"
)

// answerWait is how long Open waits for the writer's node to say how long the stream is.
const answerWait = time.Second

var errOffset = fmt.Errorf("%w: the offset of a resumable stream", mercure.ErrInvalid)

// A source is a stream as this node reads it.
type source struct {
	*buffer
	writer *Writer // if this node writes it
	mirror *mirror // otherwise
}

// find returns the stream that has a name. The caller holds s.mu, and must release the source.
func (s *Streams) find(ctx context.Context, name string) (source, error) {
	stream, err := s.lookUp(ctx, keyOf(name))
	if err != nil {
		return source{}, err
	}
	if stream.Node != s.node {
		m := s.useMirror(stream)
		return source{buffer: &m.buffer, mirror: m}, nil
	}
	if w := s.writers[stream.ID]; w != nil {
		w.users++
		return source{buffer: &w.buffer, writer: w}, nil
	}
	return source{}, ErrNotFound
}

// id returns what tells a stream from others that have had its name.
func (src source) id() string {
	if src.mirror != nil {
		return src.mirror.id
	}
	return src.writer.id
}

func (s *Streams) release(src source) {
	src.users--
	if src.users == 0 {
		s.refundCopy(src.buffer)
	}
	if src.mirror != nil {
		src.mirror.dropIfUnused()
	}
}

// Cancel ends a stream with [ErrCanceled], and cancels its writer's context, whichever node
// the writer is on. It returns once the stream has ended, including if the stream had ended
// before the call.
func (s *Streams) Cancel(ctx context.Context, name string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	src, err := s.find(ctx, name)
	if err != nil {
		return err
	}
	defer s.release(src)
	if src.writer != nil {
		src.writer.finish(ErrCanceled)
		return nil
	}
	src.mirror.cancel = true
	if !s.await(ctx, 0, &src.changed, func() bool { return src.end != nil }) {
		return fmt.Errorf("resumable: the writer has not confirmed the cancellation: %w", ctx.Err())
	}
	return s.failure
}

// Open returns a reader of a stream's bytes, starting at offset. Read blocks until more
// bytes are written. After the last byte, it returns [io.EOF] if the stream is complete,
// and otherwise the writer's error, [ErrCanceled] or [ErrAbandoned]. The reader is valid
// until it is closed or ctx ends.
//
// Open returns [ErrNotFound] if there is no such stream, and [mercure.ErrInvalid] if the
// offset is beyond what has been written. If the writer's node does not answer within a
// second, Read reports an invalid offset instead.
func (s *Streams) Open(ctx context.Context, name string, offset int64) (io.ReadCloser, error) {
	r, err := s.open(ctx, name, offset, "")
	if err != nil {
		return nil, err
	}
	return r, nil
}

// open returns ErrAbandoned unless the stream's id starts with idPrefix, since another stream has then taken the name.
func (s *Streams) open(ctx context.Context, name string, offset int64, idPrefix string) (*reader, error) {
	if offset < 0 {
		return nil, fmt.Errorf("%w: %d is negative", errOffset, offset)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	src, err := s.find(ctx, name)
	if err != nil {
		return nil, err
	}
	if !strings.HasPrefix(src.id(), idPrefix) {
		s.release(src)
		return nil, ErrAbandoned
	}
	r := &reader{streams: s, source: src, offset: offset}
	if src.mirror != nil {
		r.question = src.mirror.question
	}
	s.await(ctx, answerWait, &r.changed, func() bool { return r.offset <= r.size || r.knowsSize() })
	if err := r.checkOffset(); err != nil {
		s.release(src)
		return nil, err
	}
	r.ctx, r.cancel = context.WithCancelCause(ctx)
	context.AfterFunc(r.ctx, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.release(src)
	})
	return r, nil
}

type reader struct {
	streams *Streams
	source
	ctx      context.Context
	cancel   context.CancelCauseFunc
	question int   // the mirror's question when the reader opened
	offset   int64 // guarded by Streams.mu
}

// knowsSize reports whether the buffer's size is no older than the reader.
func (r *reader) knowsSize() bool {
	return r.mirror == nil || r.end != nil || r.mirror.answered >= r.question
}

func (r *reader) checkOffset() error {
	if r.offset > r.size && r.knowsSize() && !r.isEvicted && !errors.Is(r.end, ErrAbandoned) {
		return fmt.Errorf("%w: %d is past the end of the stream, which has %d bytes", errOffset, r.offset, r.size)
	}
	return nil
}

func (r *reader) Read(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	data, err := r.next(len(p), 0)
	return copy(p, data), err
}

// next waits for up to maxBytes, which the caller must not change. It returns nothing and no error if the
// timeout passes first. A zero timeout is none.
func (r *reader) next(maxBytes int, timeout time.Duration) ([]byte, error) {
	r.streams.mu.Lock()
	defer r.streams.mu.Unlock()
	hasData := func() bool { return r.offset < int64(len(r.data)) }
	r.streams.await(r.ctx, timeout, &r.changed, func() bool { return hasData() || r.isComplete() || r.checkOffset() != nil })
	switch {
	case r.ctx.Err() != nil && errors.Is(context.Cause(r.ctx), io.ErrClosedPipe):
		return nil, io.ErrClosedPipe
	case r.ctx.Err() != nil:
		return nil, r.ctx.Err()
	case hasData():
		data := r.data[r.offset:]
		data = data[:min(len(data), maxBytes)]
		r.offset += int64(len(data))
		r.readAt = time.Now()
		return data, nil
	}
	if err := r.checkOffset(); err != nil || !r.isComplete() {
		return nil, err
	}
	return nil, r.end
}

func (r *reader) Close() error {
	r.cancel(io.ErrClosedPipe)
	return nil
}
