package stream

import (
	"github.com/mercure/mercure/internal/codec/sse"
	"github.com/mercure/mercure/internal/core/feed"
	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/transport/draft"
)

// Events frames a stream as server-sent events.
type Events struct {
	draft.Format

	lastCursor    position.Position // the last cursor sent
	ambiguousID   bool              // the last id sent was a publisher's, and may not be unique
	unreportedGap bool              // there is a gap that only a reconnection can report
}

const gapData = `{"type":"gap"}`

var heartbeatComment = []byte(sse.Comment)

// open returns the first bytes of a stream.
func (ev *Events) open(at position.Position, missed bool) []byte {
	b := []byte(sse.Comment)
	if missed && ev.Gaps {
		gap, _ := ev.Gap(at)
		return append(b, gap...)
	}
	return ev.appendCursor(b, at)
}

func (ev *Events) appendCursor(b []byte, at position.Position) []byte {
	if ev.Cursors == draft.NoCursors || at == ev.lastCursor {
		return b
	}
	ev.lastCursor, ev.ambiguousID = at, false
	if ev.Cursors == draft.NamedCursors {
		return sse.Event{Type: draft.CursorType, ID: at.Cursor(), Data: `{"type":"cursor"}`}.Append(b)
	}
	return sse.AppendCursor(b, at.Cursor())
}

// Update implements Framer.
func (ev *Events) Update(e *record.Entry) ([]byte, bool) {
	ev.ambiguousID = !e.GeneratedID
	return e.Frame(), false
}

// Idle implements Framer.
func (ev *Events) Idle(at position.Position, heartbeat bool) (b []byte, last bool) {
	if heartbeat || ev.ambiguousID {
		b = ev.appendCursor(nil, at)
	}
	if heartbeat && b == nil {
		b = heartbeatComment
	}
	return b, false
}

// Gap implements Framer. A client that does not accept gap events is disconnected, and learns of the gap
// when it reconnects with its old cursor.
func (ev *Events) Gap(at position.Position) ([]byte, bool) {
	if !ev.Gaps {
		ev.unreportedGap = true
		return nil, true
	}
	ev.lastCursor = at
	return sse.Event{Type: draft.ReservedType, ID: at.Cursor(), Data: gapData}.Append(nil), false
}

// Ready implements Framer. Any client that accepts cursors gets one, since the last value's id may be far
// back in the log.
func (ev *Events) Ready(at position.Position) []byte {
	if !ev.ReadyEvent {
		ev.lastCursor = position.Position{}
		return ev.appendCursor(nil, at)
	}
	ev.lastCursor = at
	return sse.Event{Type: draft.ReservedType, ID: at.Cursor(), Data: draft.ReadyData}.Append(nil)
}

// End implements Framer.
func (ev *Events) End(at position.Position, reason feed.Reason) (b []byte) {
	if !ev.unreportedGap {
		b = ev.appendCursor(b, at)
	}
	return appendRetryDelay(b, reason)
}

// appendRetryDelay appends a random retry delay if the reason ends many streams together, so that their
// clients do not all reconnect at once.
func appendRetryDelay(b []byte, reason feed.Reason) []byte {
	switch reason {
	case feed.Shutdown, feed.Closed, feed.Lifetime, feed.Reset:
		return sse.AppendRetry(b, RetryDelay())
	default:
		return b
	}
}
