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

// Format formats a hub link or a self link. If the link is not valid, Format logs that and leaves out its
// attributes.
func Format(l link.Link, log *slog.Logger) string {
	text, err := l.Format()
	if err != nil {
		log.Warn("mercure: a link is sent without its attributes", "error", err)
		minimal := link.Link{Rel: []string{"mercure"}, Params: url.Values{"last-event-id": l.Params["last-event-id"]}}
		if l.Is("self") {
			minimal = link.Link{Rel: []string{"self"}}
		}
		text, _ = minimal.Format()
	}
	// Topics are compared as text, and publishers use the URL as it was requested. So the brackets that
	// browsers leave in a query stay unescaped, although a URI cannot contain them.
	target := form.Escape(l.Target, func(c byte) bool { return c > ' ' && c < 0x7f && strings.IndexByte("<>\"\\^`{|}", c) < 0 })
	_, attributes, _ := strings.Cut(text, ">")
	return "<" + target + ">" + attributes
}

// Has reports whether the values contain a link with the given relation that is about the resource itself,
// meaning that it has no anchor.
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

// Reconcile merges our links with those of a handler that ran after Add. earlier is the Link header as Add
// left it. The handler's own self link and hub links take precedence, and ours are restored if it replaced
// them with links of other relations. If it removed all links, none is restored.
func (l Links) Reconcile(h http.Header, earlier []string) {
	current := h["Link"]
	if len(current) == 0 || slices.Equal(current, earlier) {
		return
	}
	if !Has(current, "mercure") {
		current = slices.Concat(current, l.Hubs)
	}
	if l.Self != "" {
		current = slices.DeleteFunc(slices.Clone(current), func(value string) bool { return value == l.Self })
		if !Has(current, "self") {
			current = append(current, l.Self)
		}
	}
	h["Link"] = current
}
