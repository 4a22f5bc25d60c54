package draft

import (
	"net/http"
	"slices"
	"strings"

	"github.com/mercure/mercure/internal/codec/sse"
	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/match"
)

// MethodQuery is the safe method with a body, from draft -08.
const MethodQuery = "QUERY"

// A Subscription is what a subscriber's request asks for.
type Subscription struct {
	Selectors []match.Spec
	// Cursor is where to resume: an id, a cursor, the start of history, or empty.
	Cursor string
	Format
	Latest Latest
	// Members, if there are any, make the stream a bundle.
	Members []Member
	Client  Client
	Poll    Poll
	// Probe asks for no stream, only for the [RightsHeader] that one would have.
	Probe bool
	// PresenceOf is a topic whose subscribers are to be listed, in place of a stream. Probe is then set too.
	PresenceOf string

	rawCursor    string // Cursor exactly as the request sent it
	earliestName string // the name for the start of history in the reply
}

// A Format says what a client accepts besides updates.
type Format struct {
	Cursors    CursorEvents
	Gaps       bool // gap events
	ReadyEvent bool // the event that follows the current values
	Topics     bool // topic fields
}

// CursorEvents is the form in which a client is given cursors.
type CursorEvents uint8

// The values of CursorEvents.
const (
	NoCursors CursorEvents = iota
	// BareCursors are blocks with an id and no data, which dispatch no event.
	BareCursors
	// NamedCursors are events of [CursorType]. Firefox and WebKit ignore the id of
	// a block with no data.
	NamedCursors
)

// CursorType is the event type of [NamedCursors]. It is not [ReservedType], since pages treat any event of
// that type as a gap.
const CursorType = "mercure-cursor"

// IsNativeEventSource reports whether the request comes from a browser's own EventSource.
//
// An EventSource always bypasses the cache, so browsers send Pragma with it, which other clients of event
// streams do not. Other headers are unreliable: Sec-Fetch-Mode is missing on plain HTTP, and Varnish
// removes Cache-Control.
func IsNativeEventSource(r *http.Request) bool {
	return r.Method == http.MethodGet && headerContains(r, "Pragma", "no-cache") && headerContains(r, "Accept", sse.MediaType)
}

func headerContains(r *http.Request, name, text string) bool {
	return slices.ContainsFunc(r.Header[name], func(value string) bool { return strings.Contains(strings.ToLower(value), text) })
}

// SetStreamHeaders sets the headers that every stream's reply has.
func SetStreamHeaders(h http.Header) {
	h.Set("Content-Type", sse.MediaType)
	h.Set("Cache-Control", "private, no-cache, no-store, no-transform")
	h.Set("X-Accel-Buffering", "no")
	h.Set("Incremental", "?1")
}

// SetCursorHeaders tells a client where its stream starts, if it sent a cursor or asked
// for current values.
func (s Subscription) SetCursorHeaders(h http.Header, missed bool) {
	if s.Latest.On {
		h.Set(LatestHeader, "1")
	}
	if s.Cursor == "" {
		return
	}
	legacy, draft08 := s.rawCursor, s.rawCursor
	if missed || position.IsEarliest(s.Cursor) {
		legacy, draft08 = s.earliestName, position.Earliest
	}
	h.Set("Last-Event-ID", legacy)
	h.Set("Mercure-Last-Event-ID", draft08)
}
