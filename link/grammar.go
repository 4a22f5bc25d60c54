package link

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode/utf8"

	"github.com/mercure/mercure/internal/codec/form"
)

// These are the rules of RFC 8288 for the values in a link.

var (
	relationName = regexp.MustCompile(`^[A-Za-z][A-Za-z0-9.-]*$`)
	scheme       = regexp.MustCompile(`^[A-Za-z][A-Za-z0-9+.-]*:`)
	languageTag  = regexp.MustCompile(`^[A-Za-z]{1,8}(-[A-Za-z0-9]{1,8})*$`)
	// literalHost matches a URI up to the end of an IPv6 address, the one place for brackets.
	literalHost = regexp.MustCompile(`^([A-Za-z][A-Za-z0-9+.-]*:)?//([\w.~:-]*@)?\[[\w:.%-]+\]`)
)

// isSingleValued reports whether a link can have an attribute only once.
func isSingleValued(name string) bool {
	return name == "title" || name == "type" || name == "media" || name == "anchor"
}

// escapeReference percent-encodes what a URI reference cannot hold, and nothing else.
func escapeReference(text string) string {
	var b strings.Builder
	b.WriteString(literalHost.FindString(text))
	fragment := strings.IndexByte(text, '#')
	for i := b.Len(); i < len(text); i++ {
		_, triplet := form.Triplet(text[i:])
		keep := triplet || i == fragment || form.Unreserved(text[i]) || strings.IndexByte(":/?@!$&'()*+,;=", text[i]) >= 0
		b.WriteString(form.Escape(text[i:i+1], func(byte) bool { return keep }))
	}
	return b.String()
}

// formatRelations returns the value of a rel attribute.
func formatRelations(types []string) (string, error) {
	if len(types) == 0 {
		return "", errors.New("link: a link needs a relation type")
	}
	written := make([]string, len(types))
	for i, rel := range types {
		switch {
		case relationName.MatchString(rel):
			written[i] = strings.ToLower(rel)
		case scheme.MatchString(rel) && escapeReference(rel) == rel:
			written[i] = rel
		default:
			return "", fmt.Errorf(`link: %q is not a relation type, which is a name like "next-page" or an absolute URI`, rel)
		}
	}
	return strings.Join(written, " "), nil
}

// formatAttribute checks a value and returns the form to write. The name must be in lower case.
func formatAttribute(name, value string) (string, error) {
	switch {
	case !utf8.ValidString(value):
		return "", fmt.Errorf("link: the value of %q is not valid UTF-8", name)
	case name == "anchor":
		return escapeReference(value), nil
	case name == "rev":
		return formatRelations(strings.Fields(value))
	case name == "hreflang" && !languageTag.MatchString(value), name == "media" && !printable(value):
		return "", fmt.Errorf("link: %q cannot be the value of %q", value, name)
	}
	return value, nil
}
