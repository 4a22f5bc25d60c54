package mercure

import "github.com/mercure/mercure/internal/match"

// A Selector picks topics, to subscribe to or to grant. One that is not valid
// is an error where it is used. Selectors can be compared with ==.
type Selector struct{ spec match.Spec }

// All matches every topic.
func All() Selector { return Selector{match.Wildcard} }

// Exact matches one topic, byte for byte. It is never a pattern, whatever the
// text holds, so it is the one to use with text from users.
func Exact(topic string) Selector { return Selector{match.Spec{Kind: match.Exact, Text: topic}} }

// Template matches what a URI Template (RFC 6570) can expand to: "/books/{id}"
// matches "/books/1" and not "/books/1/x", and "/books/{+path}" matches both.
// As in a "topic" parameter, "*" is [All], and text that is not a valid
// template matches itself.
func Template(template string) Selector { return Selector{match.Read(match.Template, template)} }

// URLPattern matches as a WHATWG URL Pattern does, such as "/books/:id".
// Relative patterns and topics resolve against the hub's URL (see [WithURL]).
// "*" is [All].
func URLPattern(pattern string) Selector { return Selector{match.Read(match.URLPattern, pattern)} }

// String returns the selector's text.
func (s Selector) String() string { return s.spec.Text }

// Param returns the name of the query parameter that subscribes to the selector
// under a protocol; its value is [Selector.String]. The name is empty if that
// protocol has no way to write the selector. What only Draft08 can write is
// named as Draft08 does, which this package's hub accepts under any protocol.
func (s Selector) Param(p Protocol) string {
	switch kind, literal := s.spec.Kind, match.Literal(s.spec.Text); {
	case s.spec.Text == "" || kind == match.Exact && s.spec.Text == "*":
		return ""
	case kind == match.URLPattern:
		return "match_urlpattern"
	case p != Draft08 && (kind != match.Exact || literal):
		return "topic"
	case kind == match.Template && !literal:
		return ""
	default:
		return "match"
	}
}

func specs(selectors []Selector) []match.Spec {
	list := make([]match.Spec, len(selectors))
	for i, s := range selectors {
		list[i] = s.spec
	}
	return list
}
