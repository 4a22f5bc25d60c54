package prep

import (
	"net/http"
	"slices"
	"strings"
)

// lists reports whether a header's comma-separated values include one of the words.
func lists(h http.Header, name string, words ...string) bool {
	for _, line := range h[name] {
		for value := range strings.SplitSeq(line, ",") {
			value = strings.TrimSpace(value)
			if slices.ContainsFunc(words, func(word string) bool { return strings.EqualFold(word, value) }) {
				return true
			}
		}
	}
	return false
}

// add appends to a copy, since a handler may give all its replies the same slice.
func add(h http.Header, name, value string) { h[name] = append(slices.Clip(h[name]), value) }

func addVary(h http.Header, name string) {
	if !lists(h, "Vary", name) {
		add(h, "Vary", name)
	}
}

// personal reports whether a reply says that it is for one user.
func personal(h http.Header) bool { return lists(h, "Cache-Control", "private") }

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
