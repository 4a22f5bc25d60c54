package origin

import (
	"net/http"
	"strings"
)

// forwardedHeaders holds the values that a chain of proxies reported for a request. In each list the
// nearest proxy's value is last, and the first values may have come from the client.
type forwardedHeaders struct{ clients, schemes, hosts, ports []string }

// readForwarding prefers the X-Forwarded headers, since a proxy that sets them
// passes on any Forwarded or X-Real-IP that a client makes up.
func readForwarding(r *http.Request) forwardedHeaders {
	f := forwardedHeaders{
		clients: headerList(r, "X-Forwarded-For"), schemes: headerList(r, "X-Forwarded-Proto"),
		hosts: headerList(r, "X-Forwarded-Host"), ports: headerList(r, "X-Forwarded-Port"),
	}
	if f.clients == nil {
		f.clients = headerList(r, "X-Real-IP")
	}
	if f.clients != nil || f.schemes != nil || f.hosts != nil {
		return f
	}
	// None of these three values can hold a comma or a semicolon (RFC 7239).
	for _, element := range headerList(r, "Forwarded") {
		var client, scheme, host string
		for pair := range strings.SplitSeq(element, ";") {
			name, value, _ := strings.Cut(strings.TrimSpace(pair), "=")
			switch value := strings.Trim(value, `"`); strings.ToLower(name) {
			case "for":
				client = value
			case "proto":
				scheme = value
			case "host":
				host = value
			}
		}
		f.clients, f.schemes, f.hosts = append(f.clients, client), append(f.schemes, scheme), append(f.hosts, host)
	}
	return f
}

// headerList returns the items of a comma-separated header, which may be on one line or several.
func headerList(r *http.Request, name string) (items []string) {
	for _, line := range r.Header.Values(name) {
		for item := range strings.SplitSeq(line, ",") {
			if item := strings.TrimSpace(item); item != "" {
				items = append(items, item)
			}
		}
	}
	return items
}

// IsProxied reports whether a request has a header that proxies add. Anyone can send one.
func IsProxied(r *http.Request) bool {
	return r.Header.Get("X-Forwarded-Proto")+r.Header.Get("X-Forwarded-For")+r.Header.Get("Forwarded") != ""
}

// IsPlainHTTP reports whether nothing suggests that the browser used TLS for a request. A proxy that does not name the
// scheme may have ended TLS.
func IsPlainHTTP(r *http.Request) bool {
	return r.TLS == nil && (!IsProxied(r) || strings.EqualFold(r.Header.Get("X-Forwarded-Proto"), "http"))
}
