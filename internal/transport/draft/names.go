package draft

import (
	"strings"

	"github.com/mercure/mercure/internal/codec/form"
	"github.com/mercure/mercure/internal/fault"
)

// normalizeName undoes what client libraries do to a field's name. It removes "amp;", from a URL that was
// escaped for HTML once too often, and "[]" or "[0]" after a selector or topic, which is how PHP, Rails,
// jQuery and axios write a list.
func normalizeName(name string) string {
	name = strings.TrimPrefix(name, "amp;")
	list, index, _ := strings.Cut(name, "[")
	if strings.TrimLeft(index, "0123456789") != "]" {
		return name
	}
	switch list {
	case "topic", "match", "match_exact", "match_urlpattern":
		return list
	}
	return name
}

// misspelledTopicHint returns a hint, for an error message, about a field that was probably meant as the
// topic, or "" if there is none. It shows no other field name, since a stray token would look like one.
func misspelledTopicHint(text string) string {
	for name := range form.Fields(text) {
		if strings.HasPrefix(strings.ToLower(strings.TrimLeft(name, "? ")), "topic") {
			name, _, _ = strings.Cut(name, "=") // the whole query was escaped
			return "; it has " + fault.Quote(name) + ", which is misspelt or escaped twice"
		}
	}
	return ""
}
