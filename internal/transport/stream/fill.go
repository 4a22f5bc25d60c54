package stream

import (
	"errors"
	"sync"
	"time"

	"github.com/mercure/mercure/internal/codec/sse"
	"github.com/mercure/mercure/internal/core/feed"
	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/fault"
)

// maxWrite is the most that goes out in one write, and so all the memory that
// a stalled client can hold.
const maxWrite = 64 << 10

// A Framer gives a stream its wire format. The bytes that it returns are not
// changed, and may be shared. last ends the stream.
type Framer interface {
	Update(e *record.Entry) (frame []byte, last bool)
	// Idle is called when no update is ready.
	Idle(at position.Position, heartbeat bool) (frame []byte, last bool)
	Gap(at position.Position) (frame []byte, last bool)
	// Ready is called when a subscriber that asked has had the current values.
	Ready(at position.Position) []byte
	End(at position.Position, reason feed.Reason) []byte
}

// progress says what a writer should do after writing a batch.
type progress uint8

const (
	more progress = iota // fill again
	idle                 // wait to be woken
	done                 // close
)

var buffers = sync.Pool{New: func() any { return new([]byte) }}

// A batch is what goes out in one write. A lone frame is not copied.
type batch struct {
	bytes  []byte
	buffer *[]byte // from the pool, if bytes is in one
}

func (b *batch) add(p []byte) {
	if b.bytes == nil {
		b.bytes = p
		return
	}
	if b.buffer == nil {
		b.buffer, _ = buffers.Get().(*[]byte)
		b.bytes = append((*b.buffer)[:0], b.bytes...)
	}
	b.bytes = append(b.bytes, p...)
}

func (b *batch) release() {
	if b.buffer != nil {
		*b.buffer = b.bytes
		buffers.Put(b.buffer)
	}
	*b = batch{}
}

// fill gathers whatever is pending. Every kind of writer gets its bytes here.
func (s *Stream) fill(out *batch, now time.Duration) progress {
	s.checkDeadline(now)
	var (
		updates int
		oldest  time.Time
		next    = more
	)
	for len(out.bytes) < maxWrite {
		if len(s.rest) > 0 {
			n := min(len(s.rest), maxWrite-len(out.bytes))
			out.add(s.rest[:n])
			s.rest = s.rest[n:]
			continue
		}
		s.rest = nil
		if s.body != nil {
			s.rest, s.body = s.body.Frame(), nil
			continue
		}
		if next != more {
			break
		}
		var e *record.Entry
		e, next = s.frame(now)
		if e == nil {
			continue
		}
		if updates == 0 {
			oldest = e.ReceivedAt
		}
		updates++
	}
	if updates > 0 {
		s.manager.delivered(updates, oldest)
	}
	if len(s.rest) > 0 || s.body != nil {
		next = more
	}
	if next == more {
		s.source.NoteBacklog()
	}
	return next
}

// frame puts the next frame, if there is one, in s.rest.
func (s *Stream) frame(now time.Duration) (e *record.Entry, next progress) {
	if s.ended {
		return nil, done
	}
	if s.bundle != nil {
		return s.frameBundle(now)
	}
	sub := s.sub()
	e, err := sub.Next()
	last, reason := false, feed.Finished
	switch {
	case e != nil:
		s.rest, last = s.framer.Update(e)
		if s.topics {
			s.rest, s.body = sse.AppendTopics(nil, sub.Interest().Topics(e)), e
		}
	case errors.Is(err, fault.ErrGap):
		s.manager.Gaps.Add(1)
		s.rest, last = s.framer.Gap(sub.Position())
		reason = feed.Lagged
	case errors.Is(err, feed.ErrReady):
		s.rest = s.framer.Ready(sub.Position())
	case errors.Is(err, feed.ErrEnded):
		s.rest, s.ended = s.framer.End(sub.Position(), sub.Reason()), true
	default:
		next = idle
		s.rest, last = s.framer.Idle(sub.Position(), s.takeHeartbeat())
	}
	if last {
		sub.End(reason)
		next = more
	}
	return e, next
}

// takeHeartbeat reports whether one is due, which it then no longer is.
func (s *Stream) takeHeartbeat() bool {
	if !s.beat.Load() {
		return false
	}
	s.beat.Store(false)
	return true
}
