package draft

import (
	"cmp"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/mercure/mercure/internal/codec/form"
	"github.com/mercure/mercure/internal/codec/sse"
	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/fault"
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
	// Probe asks for no stream, only for the [RightsHeader] that one would have.
	Probe bool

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

// ReadSubscription reads the query, and the body of a QUERY request.
func (rules Rules) ReadSubscription(r *http.Request, maxBody, maxSelectors int) (Subscription, error) {
	text := r.URL.RawQuery
	if r.Method == MethodQuery {
		body, err := ReadForm(r, maxBody)
		if err != nil {
			return Subscription{}, err
		}
		text = body + "&" + text // the last cursor wins, and the query's must win over the body's
	}
	var (
		s            = Subscription{earliestName: rules.Earliest}
		old, modern  bool   // it has a "topic"; a matcher of draft -08
		stray        string // an unknown parameter that looks like a matcher
		named        int    // how often the members name a selector
		native       = IsNativeEventSource(r)
		wantsCursors = native
	)
	for name, value := range form.Fields(text) {
		switch name := normalizeName(name); name {
		case "topic":
			old = true
			if !utf8.ValidString(value) {
				return s, fault.Invalid.New("the selector " + fault.Quote(value) + " is not valid UTF-8")
			}
			s.Selectors = append(s.Selectors, match.Read(match.Template, value))
		case "match", "match_exact", "match_urlpattern":
			modern = true
			if !isClean(value) {
				return s, fault.Invalid.New("the selector " + fault.Quote(value) + " holds a control character or invalid UTF-8")
			}
			kind := match.Exact
			if name == "match_urlpattern" {
				kind = match.URLPattern
			}
			s.Selectors = append(s.Selectors, match.Read(kind, value))
		case "lastEventID", "lastEventId", "last_event_id":
			s.rawCursor, s.earliestName = cmp.Or(value, s.rawCursor), position.Earliest
		case "Last-Event-ID":
			s.rawCursor = cmp.Or(value, s.rawCursor)
		case "cursor_events":
			wantsCursors = isEnabled(value)
		case "ready_events":
			s.ReadyEvent = isEnabled(value)
		case "latest", "latest_interval":
			if err := s.Latest.read(name, value); err != nil {
				return s, err
			}
		case "gap_events":
			s.Gaps = isEnabled(value)
		case "topic_fields":
			s.Topics = isEnabled(value)
		case probeParam:
			s.Probe = isEnabled(value)
		case memberParam:
			member, err := readMember(value)
			if err != nil {
				return s, err
			}
			s.Members = append(s.Members, member)
			named += len(member.Selectors)
		default:
			if strings.HasPrefix(strings.ToLower(name), "match") {
				stray = name
			}
		}
		if max(len(s.Selectors), named) > maxSelectors {
			return s, fault.OverLimit.Exceeds("the number of selectors", maxSelectors, "Selectors")
		}
	}
	s.rawCursor = cmp.Or(r.Header.Get("Last-Event-ID"), s.rawCursor)
	s.Cursor = fromLatin1(s.rawCursor)
	if modern || s.Cursor == position.Earliest {
		s.earliestName = position.Earliest
	}
	switch {
	case wantsCursors && native:
		s.Cursors = NamedCursors
	case wantsCursors:
		s.Cursors = BareCursors
	}
	switch {
	case s.Probe:
		return s, nil
	case old && rules.Strict && s.Members == nil:
		return s, fault.Invalid.New(`this hub runs Draft08: subscribe with "match" or "match_urlpattern", not "topic"`)
	case s.Latest.disabled && s.Latest.Interval > 0:
		return s, fault.Invalid.New(`"latest_interval" is for current values, and "latest" turns them off`)
	case stray != "" && (modern || !old):
		return s, fault.Invalid.New("unknown parameter " + fault.Quote(stray) + `; the matchers are "match", "match_exact" and "match_urlpattern"`)
	case len(s.Selectors) == 0 && rules.Strict:
		return s, fault.Invalid.New(`missing "match" parameter` + misspelledTopicHint(text))
	case len(s.Selectors) == 0:
		return s, fault.Invalid.New(`missing "topic" parameter` + misspelledTopicHint(text))
	case modern && !acceptsEvents(r.Header.Values("Accept")):
		return s, fault.NotAcceptable.New("the Accept header, " + fault.Quote(strings.Join(r.Header.Values("Accept"), ", ")) + ", rules out " + sse.MediaType)
	case s.Members != nil:
		return s, s.checkMembers()
	}
	return s, nil
}

// isEnabled parses a boolean parameter as any language writes one. A parameter with no value is enabled.
func isEnabled(value string) bool {
	return !slices.Contains([]string{"0", "false", "off", "no"}, strings.ToLower(value))
}

// fromLatin1 decodes an id from Latin-1, which is how Python, Java and fetch put it in a header. Ids are
// UTF-8, so text that is not valid UTF-8 can only be Latin-1.
func fromLatin1(id string) string {
	if utf8.ValidString(id) {
		return id
	}
	runes := make([]rune, len(id))
	for i := range len(id) {
		runes[i] = rune(id[i])
	}
	return string(runes)
}

// acceptsEvents reports whether the Accept headers allow an event stream. The most specific media range
// that covers event streams decides.
func acceptsEvents(headers []string) bool {
	all := strings.ToLower(strings.Join(headers, ","))
	best, accepted := 0, strings.TrimSpace(all) == ""
	for item := range strings.SplitSeq(all, ",") {
		name, params, _ := strings.Cut(strings.Join(strings.Fields(item), ""), ";")
		rank := map[string]int{"*/*": 1, "text/*": 2, sse.MediaType: 3}[name]
		if rank <= best {
			continue
		}
		_, weight, _ := strings.Cut(";"+params, ";q=")
		weight, _, _ = strings.Cut(weight, ";")
		q, err := strconv.ParseFloat(weight, 64)
		best, accepted = rank, err != nil || q > 0
	}
	return accepted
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
