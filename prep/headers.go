package prep

import (
	"net/http"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// addHeader appends to a copy of the values, since a handler may give all its replies the same slice.
func addHeader(h http.Header, name, value string) { h[name] = append(slices.Clip(h[name]), value) }

func addVary(h http.Header, name string) {
	if !httpguts.HeaderValuesContainsToken(h["Vary"], name) {
		addHeader(h, "Vary", name)
	}
}

// isPrivate reports whether a reply's Cache-Control says that it is for one user.
func isPrivate(h http.Header) bool {
	return httpguts.HeaderValuesContainsToken(h["Cache-Control"], "private")
}

// warnOfSharedDeltas is called when a resource that has private replies also has deltas. It logs once,
// and only if WithResource is not set.
func (n *Notifier) warnOfSharedDeltas(resource string) {
	if n.resource != nil {
		return
	}
	n.warned.Do(func() {
		path, _, _ := strings.Cut(resource, "?") // a query can hold secrets
		n.log.Warn("prep: a resource with private replies has deltas, which go to everyone who listens at its URL; "+
			"if users see different things there, tell them apart with WithResource", "path", path)
	})
}
