package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/client/internal/doclinks"
	"github.com/mercure/mercure/link"
)

// ErrNoHub means that a resource does not link to any hub.
var ErrNoHub = errors.New("client: the resource links to no hub")

// A Resource is the result of [Client.Discover]: a fetched document, and the hubs that
// carry its updates.
type Resource struct {
	// Header and Body are those of the response. The filters in Hubs subscribe to the
	// changes made after it.
	Header http.Header
	Body   []byte
	// Self is the resource's rel="self" link, or its URL if it has no such link. The target
	// is an absolute URL.
	Self link.Link
	// Hubs lists the hubs that the resource links to. There is at least one.
	Hubs []HubLink
}

// A HubLink is one of the hubs that a resource links to.
type HubLink struct {
	// Filter can be passed to [Client.Subscribe] as it is.
	Filter Filter
	// ContentType is the media type of the updates, which by default is that of
	// the resource.
	ContentType string
	// Link is the parsed link, with its hints. The target is an absolute URL.
	Link link.Link
}

// Discover fetches a resource, and returns it with the hubs that it links to. It looks for
// hubs in the Link headers. If there are none, it looks in the head of an HTML or XHTML
// page, or at the top of an Atom or RSS feed.
func (c *Client) Discover(ctx context.Context, request Request) (*Resource, error) {
	resp, err := c.do(ctx, http.MethodGet, request.URL, "", request.header(), false)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	r := &Resource{Header: resp.Header}
	if r.Body, err = c.readAll(resp.Body); err != nil {
		return nil, err
	}
	resourceURL := *resp.Request.URL
	resourceURL.User, resourceURL.Fragment = nil, ""

	sources := [][]linkWithBase{headerLinks(&resourceURL, resp.Header), documentLinks(&resourceURL, r)}
	if err := checkExpansion(sources); err != nil {
		return nil, err
	}

	// A hub compares topics as text, and publishers may use a relative topic as written or resolved,
	// so the filter has both.
	r.Self = link.Link{Target: resourceURL.String(), Rel: []string{"self"}}
	topics := []mercure.Selector{mercure.Exact(r.Self.Target)}
	if selfLinks := find(sources, "self", &resourceURL); selfLinks != nil {
		r.Self = selfLinks[0].Link
		r.Self.Target = selfLinks[0].resolve(r.Self.Target)
		topics = slices.Compact([]mercure.Selector{mercure.Exact(r.Self.Target), mercure.Exact(selfLinks[0].Target)})
	}
	for _, l := range find(sources, "mercure", &resourceURL) {
		l.Target = l.resolve(l.Target)
		filter := Filter{Hub: l.Target, Topics: topics, After: l.Params.Get("last-event-id"), KeySet: l.Params.Get("key-set")}
		if filter.KeySet != "" && !isInline(filter.KeySet) {
			filter.KeySet = l.resolve(filter.KeySet)
		}
		r.Hubs = append(r.Hubs, HubLink{filter, cmp.Or(l.Params.Get("content-type"), resp.Header.Get("Content-Type")), l.Link})
	}
	if r.Hubs == nil {
		return nil, ErrNoHub
	}
	return r, nil
}

// A linkWithBase is a link with the URL that its references are relative to.
type linkWithBase struct {
	link.Link
	base *url.URL
}

// resolve leaves an absolute reference as it is written, since it may be a topic.
func (l linkWithBase) resolve(reference string) string {
	u, err := url.Parse(reference)
	if err != nil || u.IsAbs() {
		return reference
	}
	return l.base.ResolveReference(u).String()
}

// checkExpansion refuses links that would take far more room once resolved than they did as sent.
func checkExpansion(sources [][]linkWithBase) error {
	const maxSize = doclinks.MaxExpansion / 2 // well below the size at which doclinks stops reading
	size := 0
	for _, l := range slices.Concat(sources...) {
		size += len(l.base.String())
		if size > maxSize {
			return fmt.Errorf("client: the resource has too many links for the length of their base URL: %w", mercure.ErrTooLarge)
		}
	}
	return nil
}

// find returns the links of a relation from the first source that has any. A link
// whose anchor is not the resource is about something else.
func find(sources [][]linkWithBase, rel string, resource *url.URL) (found []linkWithBase) {
	for _, links := range sources {
		for _, l := range links {
			anchor := l.Params.Get("anchor")
			if l.Is(rel) && l.Target != "" && (anchor == "" || l.resolve(anchor) == resource.String()) {
				found = append(found, l)
			}
		}
		if found != nil {
			break
		}
	}
	return found
}

func headerLinks(address *url.URL, h http.Header) (links []linkWithBase) {
	for _, l := range link.Parse(h.Values("Link")...) {
		links = append(links, linkWithBase{l, address})
	}
	return links
}

var quoter = strings.NewReplacer(`\`, `\\`, `"`, `\"`)

// documentLinks converts link elements to the Link header syntax and parses that, so that hints and
// the older relation name work as they do in headers.
func documentLinks(address *url.URL, r *Resource) (links []linkWithBase) {
	for _, element := range doclinks.Links(address, r.Header.Get("Content-Type"), r.Body) {
		text := []byte("<>")
		for name, value := range element.Attributes {
			if !strings.ContainsAny(name, `";,=`) {
				text = append(text, ";"+name+`="`+quoter.Replace(value)+`"`...)
			}
		}
		for _, l := range link.Parse(string(text)) {
			l.Target = element.Href
			links = append(links, linkWithBase{l, element.Base})
		}
	}
	return links
}
