package client

import (
	"bytes"
	"context"
	"encoding/xml"
	"errors"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"golang.org/x/net/html"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/link"
)

// ErrNoHub says that a resource links to no hub.
var ErrNoHub = errors.New("client: the resource links to no hub")

// A Resource is a document, and where its updates are.
type Resource struct {
	// Header and Body are the reply. The hubs' subscriptions follow on from it.
	Header http.Header
	Body   []byte
	// Self is its rel="self" link, or else its URL. The target is absolute.
	Self link.Link
	// Hubs has at least one hub.
	Hubs []HubLink
}

// A HubLink is one of the hubs that a resource links to.
type HubLink struct {
	// Filter is ready for [Client.Subscribe].
	Filter Filter
	// ContentType is the media type of the updates, which by default is that of
	// the resource.
	ContentType string
	// Link is the link itself, with its hints. The target is absolute.
	Link link.Link
}

// Discover fetches a resource, and finds its hubs in its Link headers, or else
// in the head of an HTML page or at the top of an Atom or RSS feed.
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
	here := *resp.Request.URL
	here.User, here.Fragment = nil, ""

	sources := []source{{&here, link.Parse(resp.Header.Values("Link")...)}}
	switch kind := mediaType(resp.Header.Get("Content-Type")); {
	case kind == "text/html" || kind == "application/xhtml+xml":
		sources = append(sources, htmlLinks(&here, r.Body))
	case strings.HasSuffix(kind, "xml"):
		sources = append(sources, feedLinks(&here, r.Body))
	}

	// A topic is only text to a hub, and publishers use either form of a relative one.
	r.Self = link.Link{Target: here.String(), Rel: []string{"self"}}
	topics := []mercure.Selector{mercure.Exact(r.Self.Target)}
	if base, selves := find(sources, "self"); selves != nil {
		r.Self = selves[0]
		r.Self.Target = resolve(base, r.Self.Target)
		topics = slices.Compact([]mercure.Selector{mercure.Exact(r.Self.Target), mercure.Exact(selves[0].Target)})
	}
	base, hubs := find(sources, "mercure")
	for _, l := range hubs {
		l.Target = resolve(base, l.Target)
		hub := HubLink{Filter{Hub: l.Target, Topics: topics, After: l.Params.Get("last-event-id")}, l.Params.Get("content-type"), l}
		if keys := l.Params.Get("key-set"); keys != "" {
			hub.Filter.KeySet = resolve(base, keys)
		}
		if hub.ContentType == "" {
			hub.ContentType = resp.Header.Get("Content-Type")
		}
		r.Hubs = append(r.Hubs, hub)
	}
	if r.Hubs == nil {
		return nil, ErrNoHub
	}
	return r, nil
}

type source struct {
	base  *url.URL
	links []link.Link
}

// find returns the links of a relation from the first source that has any. A
// link with an anchor is about something else.
func find(sources []source, rel string) (*url.URL, []link.Link) {
	for _, s := range sources {
		links := slices.DeleteFunc(slices.Clone(s.links), func(l link.Link) bool { return !l.Is(rel) || l.Target == "" || l.Params.Get("anchor") != "" })
		if len(links) > 0 {
			return s.base, links
		}
	}
	return nil, nil
}

// resolve leaves an absolute reference as it is written, since it may be a topic.
func resolve(base *url.URL, ref string) string {
	u, err := url.Parse(ref)
	if err != nil || u.IsAbs() {
		return ref
	}
	return base.ResolveReference(u).String()
}

var quoter = strings.NewReplacer(`\`, `\\`, `"`, `\"`)

// add reads an element's attributes by way of the header form, so that hints and
// the older relation name work as they do there.
func (s *source) add(attributes map[string]string) {
	text := []byte("<>")
	for name, value := range attributes {
		if name != "href" && !strings.ContainsAny(name, `";,=`) {
			text = append(text, ";"+name+`="`+quoter.Replace(value)+`"`...)
		}
	}
	for _, l := range link.Parse(string(text)) {
		l.Target = strings.TrimSpace(attributes["href"])
		s.links = append(s.links, l)
	}
}

// htmlLinks stops where the head does: the body may hold other people's markup.
func htmlLinks(base *url.URL, page []byte) source {
	s := source{base: base}
	for tokens := html.NewTokenizer(bytes.NewReader(page)); tokens.Next() != html.ErrorToken; {
		t := tokens.Token()
		if t.Type != html.StartTagToken && t.Type != html.SelfClosingTagToken {
			continue
		}
		attributes := map[string]string{}
		for _, a := range slices.Backward(t.Attr) {
			attributes[a.Key] = a.Val
		}
		switch t.Data {
		case "link":
			s.add(attributes)
		case "base":
			if u, err := base.Parse(attributes["href"]); err == nil && s.base == base {
				s.base = u
			}
		case "html", "head", "meta", "title", "style", "script", "noscript":
		default:
			return s
		}
	}
	return s
}

// feedLinks takes the links of the feed itself, and not of its entries.
func feedLinks(base *url.URL, feed []byte) source {
	s, decoder := source{base: base}, xml.NewDecoder(bytes.NewReader(feed))
	decoder.CharsetReader = func(_ string, r io.Reader) (io.Reader, error) { // links are ASCII in any of them
		text, err := io.ReadAll(r)
		return bytes.NewReader(bytes.ToValidUTF8(text, []byte("?"))), err
	}
	for root := true; ; {
		token, err := decoder.Token()
		if err != nil {
			return s
		}
		element, ok := token.(xml.StartElement)
		if !ok {
			continue
		}
		if element.Name == (xml.Name{Space: "http://www.w3.org/2005/Atom", Local: "link"}) {
			attributes := map[string]string{}
			for _, a := range element.Attr {
				attributes[a.Name.Local] = a.Value
			}
			s.add(attributes)
		}
		if !root && element.Name.Local != "channel" {
			_ = decoder.Skip() // the next Token meets any error
		}
		root = false
	}
}
