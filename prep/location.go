package prep

import (
	"net/http"
	"net/url"
	"strings"

	"github.com/mercure/mercure/internal/auth/origin"
	"github.com/mercure/mercure/internal/codec/form"
)

// refersToTarget reports whether a URL reference, in any spelling, names the URL that the request was
// sent to. It does not ask WithResource's function, which may depend on what a router found in the
// request's own URL.
func refersToTarget(reference string, r *http.Request) bool {
	target, err := url.ParseRequestURI(form.Normalize(origin.Target(r), form.Unreserved))
	if err != nil {
		return false
	}
	parsed, err := url.Parse(form.Normalize(reference, form.Unreserved))
	if err != nil {
		return false
	}
	if (parsed.Scheme != "" || parsed.Host != "") && !isOnHost(parsed, r.Host) {
		return false
	}
	return target.ResolveReference(parsed).RequestURI() == target.RequestURI()
}

// isOnHost reports whether a URL is on the host of a request. Both http and https count, since a proxy
// that ends TLS hides which of them the client used.
func isOnHost(u *url.URL, host string) bool {
	var defaultPort string
	switch u.Scheme {
	case "http":
		defaultPort = ":80"
	case "https":
		defaultPort = ":443"
	case "": // the reference starts with "//"
	default:
		return false
	}
	return strings.EqualFold(strings.TrimSuffix(u.Host, defaultPort), strings.TrimSuffix(host, defaultPort))
}
