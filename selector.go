package mercure

import (
	"github.com/mercure/mercure/internal/fault"
	"github.com/mercure/mercure/internal/match"
)

// A Selector matches topics, in a subscription or in a [Grant]. Create one with [Exact],
// [Template], [URLPattern] or [All]. Those functions do not fail. If a selector is empty,
// exceeds a limit or is an invalid URL Pattern, the call that uses it returns an error.
// Selectors can be compared with ==.
type Selector struct{ spec match.Spec }

// All returns a selector that matches every topic.
func All() Selector { return Selector{match.Wildcard} }

// Exact returns a selector that matches one topic, byte for byte. The text is never treated
// as a pattern, so use Exact for topics that contain user input.
func Exact(topic string) Selector { return Selector{match.Spec{Kind: match.Exact, Text: topic}} }

// Template returns a selector that matches whatever a URI Template (RFC 6570) can expand
// to. For example, "/books/{id}" matches "/books/1" but not "/books/1/x", and
// "/books/{+path}" matches both. As in the protocol's "topic" query parameter, "*" means
// [All], and text that is not a valid template matches only itself.
func Template(template string) Selector { return Selector{match.Read(match.Template, template)} }

// URLPattern returns a selector for a WHATWG URL Pattern, such as "/books/:id". Relative
// patterns and topics are resolved against the hub's URL (see [WithURL]). The pattern "*"
// means [All].
func URLPattern(pattern string) Selector { return Selector{match.Read(match.URLPattern, pattern)} }

// String returns the selector's text.
func (s Selector) String() string { return s.spec.Text }

// MarshalText encodes the selector with its kind, as in "template:/books/{id}", so that a
// [Grant] can be saved in a session.
func (s Selector) MarshalText() ([]byte, error) { return []byte(s.spec.String()), nil }

// UnmarshalText decodes the output of [Selector.MarshalText].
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
