// Package hublinks puts a hub's discovery links in a reply, beside the application's own.
package hublinks

import (
	"log/slog"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/mercure/mercure/internal/codec/form"
	"github.com/mercure/mercure/link"
)

// Links are values of the Link header.
type Links struct {
	Hubs []string
	Self string // may be empty
}

// Format writes a hub's link or a self link. One that is not valid is logged, and
// written bare.
func Format(l link.Link, log *slog.Logger) string {
	text, err := l.Format()
	if err != nil {
		log.Warn("mercure: a link is sent without its attributes", "error", err)
		bare := link.Link{Rel: []string{"mercure"}, Params: url.Values{"last-event-id": l.Params["last-event-id"]}}
		if l.Is("self") {
			bare = link.Link{Rel: []string{"self"}}
		}
		text, _ = bare.Format()
	}
	// A topic is text, and publishers use the URL as it was asked for. So the brackets
	// that browsers leave in a query stay, although a URI cannot have them.
	target := form.Escape(l.Target, func(c byte) bool { return c > ' ' && c < 0x7f && strings.IndexByte("<>\"\\^`{|}", c) < 0 })
	_, attributes, _ := strings.Cut(text, ">")
	return "<" + target + ">" + attributes
}

// Has reports whether the values have a link of the relation, about the resource itself.
func Has(values []string, rel string) bool {
	return slices.ContainsFunc(link.Parse(values...), func(l link.Link) bool { return l.Is(rel) && l.Params.Get("anchor") == "" })
}

// Add adds the links to a header.
func (l Links) Add(h http.Header) {
	h["Link"] = slices.Concat(h["Link"], l.Hubs)
	if l.Self != "" {
		h.Add("Link", l.Self)
	}
}

// Reconcile follows a handler that was given the header after Add, when its links were
// earlier. The handler's self link and hubs count, and ours come back where it has
// replaced them with other links. If it has removed all links, so be it.
func (l Links) Reconcile(h http.Header, earlier []string) {
	now := h["Link"]
	if len(now) == 0 || slices.Equal(now, earlier) {
		return
	}
	if !Has(now, "mercure") {
		now = slices.Concat(now, l.Hubs)
	}
	if l.Self != "" {
		now = slices.DeleteFunc(slices.Clone(now), func(value string) bool { return value == l.Self })
		if !Has(now, "self") {
			now = append(now, l.Self)
		}
	}
	h["Link"] = now
}
