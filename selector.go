package mercure

import (
	"github.com/mercure/mercure/internal/fault"
	"github.com/mercure/mercure/internal/match"
)

// A Selector picks topics, to subscribe to or to grant. One that is empty or over a
// limit, or a URL Pattern that is not valid, is an error where it is used.
// Selectors can be compared with ==.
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

// MarshalText writes the selector with its kind, as in "template:/books/{id}", so
// that a [Grant] can be kept in a session.
func (s Selector) MarshalText() ([]byte, error) { return []byte(s.spec.String()), nil }

// UnmarshalText reads what MarshalText wrote.
func (s *Selector) UnmarshalText(text []byte) error {
	spec, ok := match.ParseSpec(string(text))
	if !ok {
		return fault.Invalid.New(fault.Quote(string(text)) + ` is not a selector; write it like "exact:/books/1"`)
	}
	s.spec = spec
	return nil
}

// specs and selectorsOf keep nil apart from an empty list.
func specs(selectors []Selector) []match.Spec {
	if selectors == nil {
		return nil
	}
	list := make([]match.Spec, len(selectors))
	for i, s := range selectors {
		list[i] = s.spec
	}
	return list
}

func selectorsOf(specs []match.Spec) []Selector {
	if specs == nil {
		return nil
	}
	list := make([]Selector, len(specs))
	for i, spec := range specs {
		list[i] = Selector{spec}
	}
	return list
}
