package presence

import (
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/mercure/mercure/internal/auth/token"
	"github.com/mercure/mercure/internal/fault"
	"github.com/mercure/mercure/internal/match"
	"github.com/mercure/mercure/internal/transport/draft"
	"github.com/mercure/mercure/link"
)

// parsePath splits the escaped path that follows PathSegment, so that an escaped slash stays inside its
// segment. single says that the path names one subscription and not a collection.
func (sh Format) parsePath(rest string) (segments []string, single bool, err error) {
	rest = strings.TrimSuffix(rest, "/")
	if rest != "" {
		segments = strings.Split(rest[1:], "/")
	}
	for i, segment := range segments {
		if segments[i], err = url.PathUnescape(segment); err != nil {
			return nil, false, fault.Invalid.New("the path is not properly escaped")
		}
	}
	full := len(sh.segments(&Subscription{}))
	if n := len(segments); n != 0 && n != full && n != full-1 {
		return nil, false, fault.NotFound.New("no such path in the subscription API; a selector's slashes must be escaped")
	}
	if sh.Draft == 8 && len(segments) > 0 && segments[0] != "exact" && segments[0] != "urlpattern" {
		return nil, false, fault.Invalid.New(`the match type is "exact" or "urlpattern", not ` + fault.Quote(segments[0]))
	}
	return segments, len(segments) == full, nil
}

// Serve answers a request to the subscription API. rest is the escaped path
// after PathSegment, and hub is the target of the Link header.
func (t *Tracker) Serve(w http.ResponseWriter, r *http.Request, rest, hub string, rights *token.Rights) error {
	segments, single, err := t.parsePath(rest)
	if err != nil {
		return err
	}
	id := t.url(segments...)
	if !rights.Subscribe.MatchesAny(match.NewTopics(id)) {
		return fault.Forbidden.New("no right to subscribe to " + fault.Quote(id))
	}
	subs, at, err := t.List(r.Context(), func(s *Subscription) bool {
		return len(segments) == 0 || slices.Equal(t.segments(s)[:len(segments)], segments)
	})
	if err != nil {
		return err
	}
	if single && len(subs) == 0 {
		return fault.NotFound.New("no such subscription")
	}

	cursor := at.Cursor()
	d := document{ID: id, Type: "subscriptions", Subscriptions: []document{}}
	for _, sub := range subs {
		d.Subscriptions = append(d.Subscriptions, t.document(sub, true))
	}
	params, mediaType := url.Values{"last-event-id": {cursor}}, "application/json"
	if t.Draft == 8 {
		params["type"], params["content-type"] = []string{draft.ReservedType}, []string{mediaType}
	} else {
		d.Context, d.Type, mediaType = jsonLDContext, "Subscriptions", "application/ld+json"
	}
	if single {
		d = d.Subscriptions[0]
	}
	if t.Draft != 8 {
		d.LastEventID = cursor
	}
	header, err := link.Link{Target: hub, Rel: []string{"mercure"}, Params: params}.Format()
	if err != nil {
		return err
	}
	h := w.Header()
	h.Add("Link", header)
	h.Set("ETag", `"`+cursor+`"`)
	h.Set("Cache-Control", "private, no-cache, must-revalidate")
	if strings.Contains(r.Header.Get("If-None-Match"), cursor) { // clients of -07 send it unquoted
		w.WriteHeader(http.StatusNotModified)
		return nil
	}
	h.Set("Content-Type", mediaType)
	_, _ = io.WriteString(w, d.String())
	return nil
}
