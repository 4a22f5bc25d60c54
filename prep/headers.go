package prep

import (
	"net/http"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// add appends to a copy, since a handler may give all its replies the same slice.
func add(h http.Header, name, value string) { h[name] = append(slices.Clip(h[name]), value) }

func addVary(h http.Header, name string) {
	if !httpguts.HeaderValuesContainsToken(h["Vary"], name) {
		add(h, "Vary", name)
	}
}

// personal reports whether a reply says that it is for one user.
func personal(h http.Header) bool {
	return httpguts.HeaderValuesContainsToken(h["Cache-Control"], "private")
}

// warnOfSharing is called when a resource that has personal replies also has deltas.
func (n *Notifier) warnOfSharing(resource string) {
	if n.resource != nil {
		return
	}
	n.warned.Do(func() {
		path, _, _ := strings.Cut(resource, "?") // a query can hold secrets
		n.log.Warn("prep: a resource with private replies has deltas, which go to everyone who listens at its URL; "+
			"if users see different things there, tell them apart with WithResource", "path", path)
	})
}
