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

	told      position.Position // the last cursor sent
	ambiguous bool              // the last id sent was a publisher's, and may not be unique
	lost      bool              // there is a gap that only a reconnection can report
}

const gapData = `{"type":"gap"}`

var comment = []byte(sse.Comment)

// open returns the first bytes of a stream.
func (f *Events) open(at position.Position, missed bool) []byte {
	b := []byte(sse.Comment)
	if missed && f.Gaps {
		gap, _ := f.Gap(at)
		return append(b, gap...)
	}
	return f.appendCursor(b, at)
}

func (f *Events) appendCursor(b []byte, at position.Position) []byte {
	if f.Cursors == draft.NoCursors || at == f.told {
		return b
	}
	f.told, f.ambiguous = at, false
	if f.Cursors == draft.NamedCursors {
		return sse.Event{Type: draft.CursorType, ID: at.Cursor(), Data: `{"type":"cursor"}`}.Append(b)
	}
	return sse.AppendCursor(b, at.Cursor())
}

// Update implements Framer.
func (f *Events) Update(e *record.Entry) ([]byte, bool) {
	f.ambiguous = !e.GeneratedID
	return e.Frame(), false
}

// Idle implements Framer.
func (f *Events) Idle(at position.Position, heartbeat bool) (b []byte, last bool) {
	if heartbeat || f.ambiguous {
		b = f.appendCursor(nil, at)
	}
	if heartbeat && b == nil {
		b = comment
	}
	return b, false
}

// Gap implements Framer. A client that takes no gap event is disconnected, and
// learns of the gap from the reply to its old cursor.
func (f *Events) Gap(at position.Position) ([]byte, bool) {
	if !f.Gaps {
		f.lost = true
		return nil, true
	}
	f.told = at
	return sse.Event{Type: draft.ReservedType, ID: at.Cursor(), Data: gapData}.Append(nil), false
}

// Ready implements Framer. Any client that takes cursors gets one, since the last value's
// id may be far back in the log.
func (f *Events) Ready(at position.Position) []byte {
	if !f.Readiness {
		f.told = position.Position{}
		return f.appendCursor(nil, at)
	}
	f.told = at
	return sse.Event{Type: draft.ReservedType, ID: at.Cursor(), Data: draft.ReadyData}.Append(nil)
}

// End implements Framer.
func (f *Events) End(at position.Position, reason feed.Reason) (b []byte) {
	if !f.lost {
		b = f.appendCursor(b, at)
	}
	return appendDelay(b, reason)
}

// appendDelay spreads the return of clients whose streams end together.
func appendDelay(b []byte, reason feed.Reason) []byte {
	switch reason {
	case feed.Shutdown, feed.Closed, feed.Lifetime, feed.Reset:
		return sse.AppendRetry(b, RetryDelay())
	default:
		return b
	}
}
