// Package link formats and parses Link headers (RFC 8288) with link hints
// (draft-ietf-httpapi-link-hint-03, and accept-query from -04).
//
// Formatting is strict: [Link.Format] refuses a link that a parser could misread. Parsing
// is lenient: [Parse] keeps every part that it understands.
package link

import (
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"

	"github.com/mercure/mercure/internal/codec/form"
)

// A Link is one link of a Link header.
type Link struct {
	// Target is a URI reference, which may be relative.
	Target string
	// Rel holds the relation types. Parse gives them in lower case.
	Rel []string
	// Params holds the other attributes, such as "title" and "type", with lower-case names.
	// A value that is not printable ASCII is encoded in the header in the "name*" form of
	// RFC 8187, but appears here decoded, under the plain name.
	Params url.Values
	// Hints holds the registered hints. For others see [SetHint] and [Hint].
	Hints Hints
}

// Is reports whether the link has the relation type.
func (l Link) Is(rel string) bool {
	return slices.ContainsFunc(l.Rel, func(r string) bool { return strings.EqualFold(r, rel) })
}

// Format returns the link as a header value. In the target and the anchor, it
// percent-encodes characters that a URI cannot contain. It returns an error for anything
// else that RFC 8288 does not allow, such as two titles or the relation type "my_own".
func (l Link) Format() (string, error) {
	rel, err := formatRelations(l.Rel)
	if err != nil {
		return "", err
	}
	var b strings.Builder
	b.WriteString("<" + escapeReference(l.Target) + ">")
	writeParam(&b, "rel", rel)
	counts := map[string]int{}
	for _, name := range slices.Sorted(maps.Keys(l.Params)) {
		lower := strings.ToLower(name)
		if !isToken(name) || strings.HasSuffix(name, "*") || lower == "rel" || isReserved(lower) || lower == acceptQuery && l.Hints.AcceptQuery != nil {
			return "", fmt.Errorf("link: %q cannot be in Params: it is no attribute name, or it has a field of its own", name)
		}
		counts[lower] += len(l.Params[name])
		if counts[lower] > 1 && isSingleValued(lower) {
			return "", fmt.Errorf("link: a link can have only one %q", lower)
		}
		if err := writeAttribute(&b, name, l.Params[name]); err != nil {
			return "", err
		}
	}
	if err := l.Hints.write(&b); err != nil {
		return "", err
	}
	return b.String(), nil
}

func writeAttribute(b *strings.Builder, name string, values []string) error {
	// A reader takes either the plain values of a name or the extended ones.
	extended := !printable(strings.Join(values, "")) && !strings.EqualFold(name, "anchor")
	for _, value := range values {
		text, err := formatAttribute(strings.ToLower(name), value)
		switch {
		case err != nil:
			return err
		case extended:
			b.WriteString("; " + name + "*=UTF-8''" + form.Escape(text, form.Unreserved))
		default:
			writeParam(b, name, text)
		}
	}
	return nil
}

var quoter = strings.NewReplacer(`\`, `\\`, `"`, `\"`)

// writeParam writes a quoted parameter. The value must be printable ASCII.
func writeParam(b *strings.Builder, name, value string) {
	b.WriteString("; " + name + `="` + quoter.Replace(value) + `"`)
}

func printable(s string) bool {
	return !strings.ContainsFunc(s, func(r rune) bool { return r < ' ' || r > '~' })
}

func isToken(s string) bool {
	return s != "" && printable(s) && !strings.ContainsAny(s, ` "(),/:;<=>?@[\]{}`)
}
