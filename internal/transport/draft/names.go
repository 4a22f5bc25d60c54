package draft

import (
	"strings"

	"github.com/mercure/mercure/internal/codec/form"
	"github.com/mercure/mercure/internal/fault"
)

// plainName undoes what stacks do to a field's name: "amp;" from a URL that was
// escaped for HTML once too often, and "[]" or "[0]" after a selector or topic,
// which is how PHP, Rails, jQuery and axios write a list.
func plainName(name string) string {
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

// misspelt returns a remark on a field that was probably meant as the topic, if
// there is one. It shows no other name, since a stray token would pass for one.
func misspelt(text string) string {
	for name := range form.Fields(text) {
		if strings.HasPrefix(strings.ToLower(strings.TrimLeft(name, "? ")), "topic") {
			name, _, _ = strings.Cut(name, "=") // the whole query was escaped
			return "; it has " + fault.Quote(name) + ", which is misspelt or escaped twice"
		}
	}
	return ""
}
