package mercure

import (
	"encoding/json"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/mercure/mercure/internal/auth/origin"
	"github.com/mercure/mercure/internal/auth/token"
	"github.com/mercure/mercure/internal/codec/form"
	"github.com/mercure/mercure/internal/codec/sse"
	"github.com/mercure/mercure/internal/fault"
	"github.com/mercure/mercure/internal/transport/hublinks"
	"github.com/mercure/mercure/internal/transport/respwriter"
	"github.com/mercure/mercure/link"
)

// A DiscoverOption changes the links of [Hub.Discover].
type DiscoverOption func(*discovery)

type discovery struct {
	self   link.Link
	params url.Values // of every hub's link
	others []string
	hints  bool
}

// LinkSelf sets the self link, whose Target is the topic to subscribe to, and
// which may carry the application's own hints. An empty Target keeps the
// default, the request's path and query.
func LinkSelf(self link.Link) DiscoverOption { return func(d *discovery) { d.self = self } }

// LinkContentType gives the media type of the updates, if it is not that of the
// resource.
func LinkContentType(mediaType string) DiscoverOption { return linkParam("content-type", mediaType) }

// LinkEventType gives the Type that the updates have.
func LinkEventType(eventType string) DiscoverOption { return linkParam("type", eventType) }

// LinkKeySet gives the URL of the keys that decrypt the updates.
func LinkKeySet(address string) DiscoverOption { return linkParam("key-set", address) }

func linkParam(name, value string) DiscoverOption {
	return func(d *discovery) { d.params.Set(name, value) }
}

// LinkHubs advertises further hubs, to which the application must publish too.
// Their links have no last-event-id, since this hub's means nothing to them.
func LinkHubs(addresses ...string) DiscoverOption {
	return func(d *discovery) { d.others = append(d.others, addresses...) }
}

// LinkHints adds hints that describe this hub as it is configured: allow,
// formats, accept-post, accept-query and auth-schemes.
func LinkHints() DiscoverOption { return func(d *discovery) { d.hints = true } }

// Discover adds Link headers that tell a client where to subscribe, to what, and
// from which point in the log. Call it before reading the resource: then any
// change that the reply does not show is replayed to the client.
//
// The hub's link is the URL given to [WithURL], relative by default. A link
// with a bad hint or attribute is logged and sent bare.
func (h *Hub) Discover(w http.ResponseWriter, r *http.Request, options ...DiscoverOption) {
	h.links(w, r, options).Add(w.Header())
}

func (h *Hub) links(w http.ResponseWriter, r *http.Request, options []DiscoverOption) (links hublinks.Links) {
	d := discovery{params: url.Values{}}
	for _, option := range options {
		option(&d)
	}
	rel := []string{"mercure"}
	own := link.Link{Target: h.address(r), Rel: rel, Params: maps.Clone(d.params)}
	own.Params.Set("last-event-id", h.Cursor())
	if d.hints {
		own.Hints = h.hints()
	}
	links.Hubs = append(links.Hubs, hublinks.Format(own, h.log))
	for _, address := range d.others {
		links.Hubs = append(links.Hubs, hublinks.Format(link.Link{Target: address, Rel: rel, Params: d.params}, h.log))
	}

	if !d.self.Is("self") {
		d.self.Rel = append([]string{"self"}, d.self.Rel...)
	}
	if d.self.Target == "" {
		if hublinks.Has(w.Header()["Link"], "self") {
			return links // the application has set its own
		}
		d.self.Target = origin.Target(r)
		if strings.HasPrefix(d.self.Target, "//") {
			d.self.Target = "/." + d.self.Target // or it would name a host
		}
	}
	links.Self = hublinks.Format(d.self, h.log)
	return links
}

// address never uses the Host header by itself, which a client chooses.
func (h *Hub) address(r *http.Request) string {
	if h.url.IsAbs() {
		return h.url.String()
	}
	return h.origins.Proxies.Origin(r) + h.url.Path
}

func (h *Hub) hints() link.Hints {
	hints := link.Hints{Allow: strings.Split(hubMethods, ", "), Formats: []string{sse.MediaType}, AcceptQuery: []string{form.MediaType}}
	if h.authorizer != nil || slices.ContainsFunc(h.keys, func(k Key) bool { return k.Role != Subscribers }) {
		hints.AcceptPost = []string{form.MediaType}
	} else {
		hints.Allow = slices.DeleteFunc(hints.Allow, func(method string) bool { return method == http.MethodPost })
	}
	if len(h.keys) > 0 {
		hints.AuthSchemes = []string{"Bearer"}
	}
	return hints
}

// DiscoverMiddleware returns middleware that calls [Hub.Discover] for GET and HEAD
// requests, before the handler runs. A self link that the handler adds takes the
// place of the middleware's.
func (h *Hub) DiscoverMiddleware(options ...DiscoverOption) func(http.Handler) http.Handler {
	return func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.Method != http.MethodGet && r.Method != http.MethodHead {
				next.ServeHTTP(w, r)
				return
			}
			links := h.links(w, r, options)
			links.Add(w.Header())
			earlier := slices.Clone(w.Header()["Link"])
			respwriter.Serve(w, r, next, func(int) { links.Reconcile(w.Header(), earlier) })
		})
	}
}

// Cursor returns the present point in the log, from which any node can resume.
// It is opaque, and safe in a URL. Under [WithPublishOnly] the hub does not know
// that point, so it logs an error and returns a cursor that gives a gap.
func (h *Hub) Cursor() string {
	if err := h.requireHistory("a cursor"); err != nil {
		h.log.Error("mercure: whoever resumes from this hub's cursor gets a gap", "error", err)
	}
	return h.feed.Position().Cursor()
}

// SubscribeURL returns the URL at which an EventSource gets all updates to the
// topics from this moment on, for use in an HTML template. As with
// [Hub.Discover], call it before reading what the page shows. The URL holds a cursor,
// so each use replays from this moment: make one for each page.
func (h *Hub) SubscribeURL(topics ...Selector) (string, error) {
	if err := h.requireHistory("SubscribeURL"); err != nil {
		return "", err
	}
	if _, err := h.compile(topics); err != nil {
		return "", err
	}
	query := url.Values{h.rules.CursorParam: {h.Cursor()}}
	for _, topic := range topics {
		name := topic.spec.Param(h.rules.Strict)
		if name == "" {
			return "", fault.Invalid.New(h.protocol.String() + " has no way to subscribe to " + fault.Quote(topic.String()) + " as that kind of selector")
		}
		query.Add(name, topic.String())
	}
	return h.url.String() + "?" + query.Encode(), nil
}

const metadataPrefix = "/.well-known/oauth-protected-resource"

// MetadataHandler returns a handler for the hub's protected resource metadata (RFC
// 9728), to mount at "/.well-known/oauth-protected-resource" followed by the
// hub's path. It answers 404 if the hub has no audience (see [WithAudience]).
func (h *Hub) MetadataHandler() http.Handler {
	document := struct {
		Resource      string   `json:"resource"`
		Servers       []string `json:"authorization_servers,omitempty"`
		DetailTypes   []string `json:"authorization_details_types_supported"`
		BearerMethods []string `json:"bearer_methods_supported"`
		MatcherTypes  []string `json:"mercure_matcher_types_supported"`
		Cookie        string   `json:"mercure_cookie"`
		Subscriptions bool     `json:"mercure_subscriptions,omitempty"`
	}{h.authority.Resource, nil, []string{token.DetailType}, []string{"header"}, []string{"exact", "urlpattern"}, h.tokenSources.Cookies[0], h.presence}
	for _, trust := range h.authority.Keys {
		if trust.Issuer != "" && trust.Issuer != document.Resource && !slices.Contains(document.Servers, trust.Issuer) {
			document.Servers = append(document.Servers, trust.Issuer)
		}
	}
	return h.readOnly(func(w http.ResponseWriter, _ *http.Request) error {
		if document.Resource == "" {
			return fault.NotFound.New("the hub has no resource identifier (WithURL or WithAudience)")
		}
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(document)
		return nil
	})
}
