package stream

import (
	"github.com/mercure/mercure/internal/core/feed"
	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/record"
)

// CustomFramer frames a stream with a caller's functions, which may be nil.
type CustomFramer struct {
	Frame     func(*record.Entry) ([]byte, bool)
	Heartbeat func() ([]byte, bool)
	Last      func() []byte
}

// Update implements Framer.
func (c CustomFramer) Update(e *record.Entry) ([]byte, bool) {
	if c.Frame == nil {
		return nil, false
	}
	return c.Frame(e)
}

// Idle implements Framer.
func (c CustomFramer) Idle(_ position.Position, heartbeat bool) ([]byte, bool) {
	if !heartbeat || c.Heartbeat == nil {
		return nil, false
	}
	return c.Heartbeat()
}

// Gap implements Framer. It ends the stream, and the client learns of the gap when it resumes.
func (CustomFramer) Gap(position.Position) ([]byte, bool) { return nil, true }

// Ready implements Framer.
func (CustomFramer) Ready(position.Position) []byte { return nil }

// End implements Framer.
func (c CustomFramer) End(position.Position, feed.Reason) []byte {
	if c.Last == nil {
		return nil
	}
	return c.Last()
}
