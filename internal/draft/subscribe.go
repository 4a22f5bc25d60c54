package draft

import (
	"cmp"
	"net/http"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/mercure/mercure/internal/fault"
	"github.com/mercure/mercure/internal/feed"
	"github.com/mercure/mercure/internal/form"
	"github.com/mercure/mercure/internal/match"
	"github.com/mercure/mercure/internal/sse"
)

// MethodQuery is the safe method with a body, from draft -08.
const MethodQuery = "QUERY"

// A Subscription is what a subscriber's request asks for.
type Subscription struct {
	Selectors               []match.Spec
	Cursor                  string
	CursorEvents, GapEvents bool
	earliest                string
}

// Native reports whether the request comes from a browser's own EventSource.
func Native(r *http.Request) bool {
	return r.Header.Get("Sec-Fetch-Mode") != "" && r.Header.Get("Cache-Control") == "no-cache"
}

// ReadSubscription reads the query, and the body of a QUERY request.
func (rules Rules) ReadSubscription(r *http.Request, maxBody, maxSelectors int) (Subscription, error) {
	text := r.URL.RawQuery
	if r.Method == MethodQuery {
		body, err := ReadForm(r, maxBody)
		if err != nil {
			return Subscription{}, err
		}
		text = body + "&" + text // of several cursors the last counts, and the query's must
	}
	var (
		s               = Subscription{earliest: rules.Earliest}
		old, modern     bool
		stray, cursorOn string
	)
	for name, value := range form.Fields(text) {
		switch name {
		case "topic":
			if old = true; rules.Strict {
				return s, fault.Invalid.New(`this hub runs Draft08: subscribe with "match" or "match_urlpattern", not "topic"`)
			}
			if !utf8.ValidString(value) {
				return s, fault.Invalid.New("the selector " + fault.Quote(value) + " is not valid UTF-8")
			}
			s.Selectors = append(s.Selectors, match.Read(match.Template, value))
		case "match", "match_exact", "match_urlpattern":
			if modern = true; !clean(value) {
				return s, fault.Invalid.New("the selector " + fault.Quote(value) + " holds a control character or invalid UTF-8")
			}
			kind := match.Exact
			if name == "match_urlpattern" {
				kind = match.URLPattern
			}
			s.Selectors = append(s.Selectors, match.Read(kind, value))
		case "lastEventID", "lastEventId", "last_event_id":
			s.Cursor, s.earliest = cmp.Or(value, s.Cursor), feed.Earliest
		case "Last-Event-ID":
			s.Cursor = cmp.Or(value, s.Cursor)
		case "cursor_events":
			cursorOn = cmp.Or(value, "1")
		case "gap_events":
			s.GapEvents = on(value)
		default:
			if strings.HasPrefix(strings.ToLower(name), "match") {
				stray = name
			}
		}
		if len(s.Selectors) > maxSelectors {
			return s, fault.OverLimit.Exceeds("the number of selectors", maxSelectors, "Selectors")
		}
	}
	s.Cursor = cmp.Or(r.Header.Get("Last-Event-ID"), s.Cursor)
	if modern || s.Cursor == feed.Earliest {
		s.earliest = feed.Earliest
	}
	if s.CursorEvents = Native(r); cursorOn != "" {
		s.CursorEvents = on(cursorOn)
	}
	switch {
	case stray != "" && (modern || !old):
		return s, fault.Invalid.New("unknown parameter " + fault.Quote(stray) + `; the matchers are "match", "match_exact" and "match_urlpattern"`)
	case len(s.Selectors) == 0 && rules.Strict:
		return s, fault.Invalid.New(`missing "match" parameter`)
	case len(s.Selectors) == 0:
		return s, fault.Invalid.New(`missing "topic" parameter`)
	case modern && !acceptsEvents(r.Header.Values("Accept")):
		return s, fault.NotAcceptable.New("the Accept header rules out " + sse.MediaType)
	}
	return s, nil
}

func on(value string) bool { return value != "0" && value != "false" }

// acceptsEvents lets the most specific range that covers event streams decide.
func acceptsEvents(headers []string) bool {
	all := strings.ToLower(strings.Join(headers, ","))
	best, accepted := 0, strings.TrimSpace(all) == ""
	for item := range strings.SplitSeq(all, ",") {
		name, params, _ := strings.Cut(strings.ReplaceAll(item, " ", ""), ";")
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

// SetStreamHeaders sets what every stream's reply has.
func SetStreamHeaders(h http.Header) {
	h.Set("Content-Type", sse.MediaType)
	h.Set("Cache-Control", "private, no-cache, no-store, no-transform")
	h.Set("X-Accel-Buffering", "no")
	h.Set("Incremental", "?1")
}

// SetCursorHeaders tells a client that sent a cursor where its stream starts.
func (s Subscription) SetCursorHeaders(h http.Header, missed bool) {
	if s.Cursor == "" {
		return
	}
	old, modern := s.Cursor, s.Cursor
	if missed || feed.IsEarliest(s.Cursor) {
		old, modern = s.earliest, feed.Earliest
	}
	h.Set("Last-Event-ID", old)
	h.Set("Mercure-Last-Event-ID", modern)
}
