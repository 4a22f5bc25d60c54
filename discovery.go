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

// LinkSelf sets the rel="self" link. Its Target is the topic to subscribe to, and it may
// carry the application's own hints. If Target is empty, the default is used, which is the
// request's path and query.
func LinkSelf(self link.Link) DiscoverOption { return func(d *discovery) { d.self = self } }

// LinkContentType advertises the media type of the updates. By default clients assume the
// media type of the resource.
func LinkContentType(mediaType string) DiscoverOption { return linkParam("content-type", mediaType) }

// LinkEventType advertises the [Update.Type] of the resource's updates.
func LinkEventType(eventType string) DiscoverOption { return linkParam("type", eventType) }

// LinkKeySet advertises the URL of the JWK set that decrypts the updates. See package
// encrypt.
func LinkKeySet(address string) DiscoverOption { return linkParam("key-set", address) }

func linkParam(name, value string) DiscoverOption {
	return func(d *discovery) { d.params.Set(name, value) }
}

// LinkHubs advertises additional hubs. The application must publish to those hubs too.
// Their links have no last-event-id attribute, because this hub's cursor is not valid
// there.
func LinkHubs(addresses ...string) DiscoverOption {
	return func(d *discovery) { d.others = append(d.others, addresses...) }
}

// LinkHints adds link hints (see package link) that describe this hub's configuration:
// allow, formats, accept-post, accept-query and auth-schemes.
func LinkHints() DiscoverOption { return func(d *discovery) { d.hints = true } }

// Discover adds Link headers that tell a client the hub's URL, the topic to subscribe to,
// and the cursor to start from. Call it before you read the resource, so that any change
// that the response lacks is replayed to the client.
//
// The hub's link is the URL given to [WithURL], which is relative by default. If a link has
// an invalid hint or attribute, Discover logs the problem, and sends the link with only its
// rel and last-event-id attributes.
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
// requests, before the handler runs. If the handler adds its own rel="self" link, that link
// replaces the middleware's.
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

// Cursor returns this node's current position in the log. A subscriber can resume from it
// on any node. A cursor is an opaque string that is safe to use in a URL.
//
// With [WithPublishOnly] the hub does not know the position, so Cursor logs an error and
// returns a cursor that causes a gap.
func (h *Hub) Cursor() string {
	if err := h.requireHistory("a cursor"); err != nil {
		h.log.Error("mercure: whoever resumes from this hub's cursor gets a gap", "error", err)
	}
	return h.feed.Position().Cursor()
}

// SubscribeURL returns a URL at which an EventSource receives all updates on the topics
// from this moment on. It is meant for HTML templates. As with [Hub.Discover], call it
// before you read the data that the page shows. The URL contains a cursor, and every client
// that uses it replays from that cursor, so create a new URL each time you render a page.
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

// MetadataHandler returns a handler for the hub's OAuth protected resource metadata (RFC
// 9728). Mount it at "/.well-known/oauth-protected-resource" followed by the hub's path. It
// responds with 404 unless the hub has an audience, from [WithAudience] or from an absolute
// URL in [WithURL].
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
