// Package link writes and parses Link headers (RFC 8288) with link hints
// (draft-ietf-httpapi-link-hint-03).
//
// Writing is strict: [Link.Format] refuses what a reader could misread.
// Reading is lenient: [Parse] keeps all that it can make sense of.
package link

import (
	"errors"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/mercure/mercure/internal/form"
)

// A Link is one link of a Link header.
type Link struct {
	// Target is a URI reference, perhaps relative.
	Target string
	// Rel holds the relation types. Parse gives them in lower case.
	Rel []string
	// Params holds the other attributes, such as "title" and "type", under
	// lower-case names. Text that is not printable ASCII travels in the "name*"
	// form of RFC 8187, and is here under the plain name.
	Params url.Values
	// Hints holds the registered hints. For others see [SetHint] and [Hint].
	Hints Hints
}

// Is reports whether the link has the relation type.
func (l Link) Is(rel string) bool {
	return slices.ContainsFunc(l.Rel, func(r string) bool { return strings.EqualFold(r, rel) })
}

// Format returns the link as a header value. Characters that a URI cannot hold
// are percent-encoded in the target.
func (l Link) Format() (string, error) {
	if len(l.Rel) == 0 {
		return "", errors.New("link: a link needs a relation type")
	}
	for _, rel := range l.Rel {
		if rel == "" || !printable(rel) || strings.Contains(rel, " ") {
			return "", fmt.Errorf("link: %q is not a relation type", rel)
		}
	}
	var b strings.Builder
	b.WriteString("<" + form.Escape(l.Target, func(c byte) bool { return c > ' ' && c < 0x7f && !strings.ContainsRune("<>\"\\^`{|}", rune(c)) }) + ">")
	writeParam(&b, "rel", strings.Join(l.Rel, " "))
	for _, name := range slices.Sorted(maps.Keys(l.Params)) {
		if lower := strings.ToLower(name); !isToken(name) || strings.HasSuffix(name, "*") || lower == "rel" || registered(lower) {
			return "", fmt.Errorf("link: %q cannot be in Params: it is no attribute name, or it has a field of its own", name)
		}
		for _, value := range l.Params[name] {
			if !utf8.ValidString(value) {
				return "", fmt.Errorf("link: the value of %q is not valid UTF-8", name)
			}
			writeParam(&b, name, value)
		}
	}
	if err := l.Hints.write(&b); err != nil {
		return "", err
	}
	return b.String(), nil
}

var quoter = strings.NewReplacer(`\`, `\\`, `"`, `\"`)

func writeParam(b *strings.Builder, name, value string) {
	if printable(value) {
		b.WriteString("; " + name + `="` + quoter.Replace(value) + `"`)
	} else {
		b.WriteString("; " + name + "*=UTF-8''" + form.Escape(value, form.Unreserved))
	}
}

func printable(s string) bool {
	return !strings.ContainsFunc(s, func(r rune) bool { return r < ' ' || r > '~' })
}

func isToken(s string) bool {
	return s != "" && printable(s) && !strings.ContainsAny(s, ` "(),/:;<=>?@[\]{}`)
}
