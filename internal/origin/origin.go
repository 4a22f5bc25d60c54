// Package origin answers where a request comes from: its client's address,
// and whether its page may read from the hub (CORS) or write to it (CSRF).
package origin

import (
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/mercure/mercure/internal/fault"
)

// A Policy says which other origins and which proxies the hub trusts.
type Policy struct {
	Own      string // the origin of the hub's configured URL, if it has one
	Proxies  Proxies
	listed   []string
	everyone bool
}

// Allow adds an origin, a "scheme://*.domain" pattern, or "*".
func (p *Policy) Allow(origin string) error {
	if origin == "*" {
		p.everyone = true
		return nil
	}
	u, err := url.Parse(origin)
	if err != nil || u.Scheme == "" || u.Host == "" || u.User != nil || u.RawQuery+u.Fragment+strings.TrimSuffix(u.Path, "/") != "" ||
		strings.Contains(strings.TrimPrefix(u.Host, "*."), "*") || u.Hostname() == "*." {
		return fmt.Errorf("%q is not an origin; write it like https://example.com or https://*.example.com", origin)
	}
	p.listed = append(p.listed, Of(u))
	return nil
}

// Of returns a URL's origin as a browser writes it.
func Of(u *url.URL) string {
	host := strings.ToLower(u.Host)
	if port, ok := map[string]string{"http": ":80", "https": ":443"}[u.Scheme]; ok {
		host = strings.TrimSuffix(host, port)
	}
	return u.Scheme + "://" + host
}

func (p *Policy) lists(origin string) bool {
	return slices.ContainsFunc(p.listed, func(listed string) bool {
		scheme, domain, wild := strings.Cut(listed, "*")
		if !wild {
			return origin == listed
		}
		rest, ok := strings.CutPrefix(origin, scheme)
		labels, under := strings.CutSuffix(rest, domain)
		return ok && under && labels != "" && strings.Trim(labels, "abcdefghijklmnopqrstuvwxyz0123456789-_.") == ""
	})
}

// CORS sets the headers that let an allowed page read the reply.
func (p *Policy) CORS(h http.Header, r *http.Request, methods string) {
	if !p.everyone && p.listed == nil {
		return
	}
	h.Add("Vary", "Origin")
	switch origin := r.Header.Get("Origin"); {
	case p.lists(origin):
		h.Set("Access-Control-Allow-Origin", origin)
		h.Set("Access-Control-Allow-Credentials", "true")
	case p.everyone:
		h.Set("Access-Control-Allow-Origin", "*")
	default:
		return
	}
	if r.Method != http.MethodOptions {
		h.Set("Access-Control-Expose-Headers", "Last-Event-ID, Mercure-Last-Event-ID, Link, ETag, Retry-After, WWW-Authenticate, Accept-Query")
		return
	}
	h.Set("Access-Control-Allow-Methods", methods)
	h.Set("Access-Control-Allow-Headers", "Authorization, Cache-Control, Content-Type, If-None-Match, Last-Event-ID")
	h.Set("Access-Control-Max-Age", "600")
}

// CheckCSRF refuses a write that a foreign page could have had a browser send.
// A request that names no source passes only if it has no cookie.
func (p *Policy) CheckCSRF(r *http.Request) error {
	site := r.Header.Get("Sec-Fetch-Site")
	if site == "same-origin" {
		return nil
	}
	source := r.Header.Get("Origin")
	if source == "" {
		if u, err := url.Parse(r.Referer()); err == nil && u.Host != "" {
			source = Of(u)
		}
	}
	if source == "" {
		if site == "" && r.Header.Get("Cookie") == "" {
			return nil
		}
		return fault.CrossSite.New("publishing with a cookie needs an Origin or Referer header")
	}
	// Where the browser has said that the page is foreign, Host proves nothing.
	if p.lists(source) || source == p.Own || site == "" && p.isHost(r, source) {
		return nil
	}
	return fault.CrossSite.New("the origin " + fault.Quote(source) + " may not publish with a browser's credentials (WithOrigins)")
}

func (p *Policy) isHost(r *http.Request, source string) bool {
	if forwarded := p.Proxies.Origin(r); forwarded != "" {
		return source == forwarded
	}
	// An unknown proxy may have ended TLS, so https is always a candidate.
	return source == Of(&url.URL{Scheme: "https", Host: r.Host}) || r.TLS == nil && source == Of(&url.URL{Scheme: "http", Host: r.Host})
}
