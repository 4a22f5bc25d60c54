package stream

import (
	"sync"
	"time"

	"github.com/mercure/mercure/internal/codec/sse"
	"github.com/mercure/mercure/internal/core/feed"
	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/record"
)

// maxWrite is the most bytes that are sent in one write. A stalled client holds that, and the update that
// the write ends in.
const maxWrite = 64 << 10

// A Framer gives a stream its wire format. The caller does not modify the returned bytes, so they may be
// shared. If last is true, the stream ends.
type Framer interface {
	Update(e *record.Entry) (frame []byte, last bool)
	// Idle is called when no update is ready.
	Idle(at position.Position, heartbeat bool) (frame []byte, last bool)
	Gap(at position.Position) (frame []byte, last bool)
	// Ready is called when a subscriber that asked for current values has received them all.
	Ready(at position.Position) []byte
	End(at position.Position, reason feed.Reason) []byte
}

// nextStep says what a writer should do after writing a batch.
type nextStep uint8

const (
	fillAgain nextStep = iota
	waitForWake
	closeStream
)

var buffers = sync.Pool{New: func() any { return new([]byte) }}

// A batch holds the bytes of one write. A single frame is not copied.
type batch struct {
	bytes  []byte
	buffer *[]byte // the pooled buffer that holds bytes, if there is one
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

// fill gathers pending output into out, up to maxWrite bytes. Every kind of writer gets its bytes here.
func (s *Stream) fill(out *batch, now time.Duration) nextStep {
	s.checkDeadline(now)
	var (
		updates int
		oldest  time.Time
		next    = fillAgain
	)
	for len(out.bytes) < maxWrite {
		if len(s.pendingBytes) > 0 {
			n := min(len(s.pendingBytes), maxWrite-len(out.bytes))
			out.add(s.pendingBytes[:n])
			s.pendingBytes = s.pendingBytes[n:]
			continue
		}
		s.pendingBytes = nil
		if s.pendingUpdate != nil {
			s.pendingBytes, s.pendingUpdate = s.pendingUpdate.Frame(), nil
			continue
		}
		if next != fillAgain {
			break
		}
		var e *record.Entry
		e, next = s.nextFrame(now)
		if e == nil {
			continue
		}
		if updates == 0 {
			oldest = e.ReceivedAt
		}
		updates++
	}
	if updates > 0 {
		s.manager.recordDeliveries(updates, oldest)
	}
	if len(s.pendingBytes) > 0 || s.pendingUpdate != nil {
		next = fillAgain
	}
	if next == fillAgain {
		s.subscriber.NoteBacklog()
	}
	return next
}

// nextFrame puts the next frame, if there is one, in s.pendingBytes. If the frame is for an update, it
// returns that update.
func (s *Stream) nextFrame(now time.Duration) (e *record.Entry, next nextStep) {
	if s.ended {
		return nil, closeStream
	}
	if s.bundle != nil {
		return s.nextBundleFrame(now)
	}
	sub := s.subscriber
	result := sub.Next()
	last, reason := false, feed.Finished
	switch result.Kind {
	case feed.Update:
		e = result.Entry
		s.pendingBytes, last = s.framer.Update(e)
		if s.sendTopics {
			s.pendingBytes, s.pendingUpdate = sse.AppendTopics(nil, sub.Interest().Topics(e)), e
		}
	case feed.Gap:
		s.manager.Gaps.Add(1)
		s.pendingBytes, last = s.framer.Gap(sub.Position(0))
		reason = feed.Lagged
	case feed.Ready:
		s.pendingBytes = s.framer.Ready(sub.Position(0))
	case feed.Ended:
		s.pendingBytes = s.framer.End(sub.Position(0), sub.Reason())
		s.ended = true
	case feed.Idle:
		next = waitForWake
		s.pendingBytes, last = s.framer.Idle(sub.Position(0), s.takeHeartbeat())
	}
	if last {
		sub.End(reason)
		next = fillAgain
	}
	return e, next
}

// takeHeartbeat reports whether a heartbeat is due, and clears the flag.
func (s *Stream) takeHeartbeat() bool {
	if !s.heartbeatDue.Load() {
		return false
	}
	s.heartbeatDue.Store(false)
	return true
}
