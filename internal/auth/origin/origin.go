// Package origin determines where a request comes from: its client's address,
// and whether its page may read from the hub (CORS) or write to it (CSRF).
package origin

import (
	"cmp"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"
	"golang.org/x/net/idna"

	"github.com/mercure/mercure/internal/fault"
)

// A Policy says which other origins and which proxies the hub trusts.
type Policy struct {
	HubOrigin string // the origin of the hub's configured URL, if it has one
	Proxies   Proxies
	allowed   []string // the origins and patterns given to Allow
	allowAll  bool     // Allow was given "*"
}

// Allow adds an origin, a "scheme://*.domain" pattern, or "*".
func (p *Policy) Allow(origin string) error {
	if origin == "*" {
		p.allowAll = true
		return nil
	}
	u, err := url.Parse(origin)
	if err != nil || u.Scheme == "" || u.Host == "" || u.User != nil || u.RawQuery+u.Fragment+strings.TrimSuffix(u.Path, "/") != "" ||
		strings.Contains(strings.TrimPrefix(u.Host, "*."), "*") || u.Hostname() == "*." {
		return fmt.Errorf("%q is not an origin; write it like https://example.com or https://*.example.com", origin)
	}
	p.allowed = append(p.allowed, Of(u))
	return nil
}

// Of returns a URL's origin as a browser writes it.
func Of(u *url.URL) string {
	host := strings.ToLower(u.Host)
	if ascii, err := idna.ToASCII(strings.ToLower(u.Hostname())); err == nil {
		host = strings.Replace(host, strings.ToLower(u.Hostname()), ascii, 1)
	}
	if port, ok := map[string]string{"http": ":80", "https": ":443"}[u.Scheme]; ok {
		host = strings.TrimSuffix(host, port)
	}
	return u.Scheme + "://" + host
}

func (p *Policy) isAllowed(origin string) bool {
	return slices.ContainsFunc(p.allowed, func(pattern string) bool {
		scheme, domain, hasWildcard := strings.Cut(pattern, "*")
		if !hasWildcard {
			return origin == pattern
		}
		rest, ok := strings.CutPrefix(origin, scheme)
		labels, inDomain := strings.CutSuffix(rest, domain)
		return ok && inDomain && labels != "" && strings.Trim(labels, "abcdefghijklmnopqrstuvwxyz0123456789-_.") == ""
	})
}

const exposedHeaders = "Last-Event-ID, Mercure-Last-Event-ID, Link, ETag, Retry-After, WWW-Authenticate, Accept-Query, Mercure-Latest, Mercure-Rights, Mercure-Grant"

// CORS sets the headers that let an allowed page read the reply.
func (p *Policy) CORS(h http.Header, r *http.Request, methods string) {
	if r.Method != http.MethodOptions && r.Header.Get("Origin") != "" {
		// This allows nothing by itself. It lets clients work where the application's own middleware does the allowing.
		h.Add("Access-Control-Expose-Headers", exposedHeaders)
	}
	if !p.allowAll && p.allowed == nil {
		return
	}
	h.Add("Vary", "Origin")
	switch origin := r.Header.Get("Origin"); {
	case p.isAllowed(origin):
		h.Set("Access-Control-Allow-Origin", origin)
		h.Set("Access-Control-Allow-Credentials", "true")
	case p.allowAll:
		h.Set("Access-Control-Allow-Origin", "*")
	default:
		return
	}
	if r.Method != http.MethodOptions {
		return
	}
	h.Set("Access-Control-Allow-Methods", methods)
	h.Add("Vary", "Access-Control-Request-Headers")
	h.Set("Access-Control-Allow-Headers", allowedHeaders(r))
	h.Set("Access-Control-Max-Age", "600")
}

// allowedHeaders lists the headers that the hub reads, and those that a preflight asks for, since
// client libraries add their own, mostly for tracing.
func allowedHeaders(r *http.Request) string {
	hubHeaders := []string{"Authorization", "Cache-Control", "Content-Type", "If-None-Match", "Last-Event-ID"}
	allowed := hubHeaders
	for _, name := range headerList(r, "Access-Control-Request-Headers") {
		isHubHeader := slices.ContainsFunc(hubHeaders, func(o string) bool { return strings.EqualFold(o, name) })
		if !isHubHeader && httpguts.ValidHeaderFieldName(name) {
			allowed = append(allowed, name)
		}
	}
	return strings.Join(allowed, ", ")
}

// CheckCSRF refuses a write that a page on another origin could have made a browser send. A request
// with no Origin or Referer passes only if it has no cookie.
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
		return fault.CrossSite.New("publishing with a browser's credentials needs an Origin or Referer header")
	}
	// If Sec-Fetch-Site says that the page is cross-origin, a match with Host proves nothing.
	own := p.ownOrigins(r)
	if p.isAllowed(source) || source == p.HubOrigin || site == "" && slices.Contains(own, source) {
		return nil
	}
	refusal := "the origin " + fault.Quote(source) + " may not publish with a browser's credentials (WithOrigins)"
	switch {
	case source == "null":
		refusal += "; browsers send it from a file, a sandboxed frame, a redirect, or a page whose Referrer-Policy is no-referrer"
	case site == "":
		refusal += "; this request is for " + fault.Quote(own[0]) + ", so if a proxy has changed the host or scheme, use WithURL or WithTrustedProxies"
	}
	return fault.CrossSite.New(refusal)
}

// ownOrigins returns the origins that the request may have been sent to.
func (p *Policy) ownOrigins(r *http.Request) (origins []string) {
	dest := p.Proxies.destination(r)
	schemes, hosts := []string{dest.scheme}, []string{cmp.Or(dest.host, r.Host)}
	if dest.scheme == "" {
		schemes = []string{"https"} // an unknown proxy may have terminated TLS
		if r.TLS == nil {
			schemes = []string{"http", "https"}
		}
		hosts = append(hosts, r.Host)
	}
	// Proxies often give the port that they listen on, which need not be the public one.
	if dest.port != "" {
		hosts = append(hosts, net.JoinHostPort((&url.URL{Host: hosts[0]}).Hostname(), dest.port))
	}
	for _, host := range hosts {
		for _, scheme := range schemes {
			origins = append(origins, Of(&url.URL{Scheme: scheme, Host: host}))
		}
	}
	return origins
}
