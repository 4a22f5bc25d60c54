// Package match decides which selectors match a topic: one at a time, as a
// set, or through an index of everyone's.
package match

import (
	"slices"
	"strings"
)

// Kind says how a selector's text is read. The values are stored in presence
// records.
type Kind uint8

// The kinds of selector.
const (
	Exact Kind = iota
	All
	Template
	URLPattern
)

// Spec is a selector as written.
type Spec struct {
	Kind Kind
	Text string
}

// Wildcard matches every topic.
var Wildcard = Spec{All, "*"}

// Read returns the selector that text stands for on the wire, where "*" is the
// wildcard whatever the kind.
func Read(kind Kind, text string) Spec {
	if text == "*" {
		return Wildcard
	}
	return Spec{kind, text}
}

// Literal reports whether the text, read as a draft -05 selector in a token,
// matches itself and nothing else.
func Literal(text string) bool {
	return text != "*" && (!strings.Contains(text, "{") || !validTemplate(text))
}

var kindNames = []string{Exact: "exact", All: "all", Template: "template", URLPattern: "urlpattern"}

// String writes the kind, a colon and the text.
func (s Spec) String() string { return kindNames[s.Kind] + ":" + s.Text }

// ParseSpec undoes Spec.String.
func ParseSpec(text string) (Spec, bool) {
	name, text, found := strings.Cut(text, ":")
	kind := slices.Index(kindNames, name)
	return Spec{Kind(kind), text}, found && kind >= 0 && (Kind(kind) != All || text == "*")
}

// Param returns the query parameter that subscribes to the selector, or "" if
// there is none. Unless strict, it is "topic" wherever that can say it.
func (s Spec) Param(strict bool) string {
	switch literal := Literal(s.Text); {
	case s.Text == "" || s.Kind == Exact && s.Text == "*":
		return ""
	case s.Kind == URLPattern:
		return "match_urlpattern"
	case !strict && (s.Kind != Exact || literal):
		return "topic"
	case s.Kind == Template && !literal:
		return ""
	default:
		return "match"
	}
}

// A Selector is a compiled Spec. It is immutable.
type Selector struct {
	Spec
	// prefix starts a key (see Topic) of every topic that a pattern matches.
	prefix   string
	template *template   // nil unless it is a Template
	pattern  *urlPattern // nil unless it is a URLPattern
	// prefixOnly marks a result of [Prefixes].
	prefixOnly bool
}

// Matches reports whether the selector matches the topic.
func (s *Selector) Matches(t *Topic) bool {
	if !s.mayMatch(t) {
		return false
	}
	switch s.Kind {
	case Template:
		return t.Text == s.Text || s.template.matches(t.normal[len(s.prefix):])
	case URLPattern:
		return s.pattern.matches(t)
	default:
		return true
	}
}

// mayMatch is the cheap part of Matches: it compares literal text, and runs no pattern.
func (s *Selector) mayMatch(t *Topic) bool {
	switch s.Kind {
	case All:
		return true
	case Template:
		rest, ok := strings.CutPrefix(t.normal, s.prefix)
		return ok && strings.Contains(rest, s.template.required)
	case URLPattern:
		keys := t.keys(s.pattern.base)
		return strings.HasPrefix(keys.hosted, s.prefix) || strings.HasPrefix(keys.anyHost, s.prefix)
	default:
		return t.Text == s.Text
	}
}

// Suspicious reports whether an exact selector looks like an attempt at a
// pattern: a glob, a route parameter or a broken template.
func (s *Selector) Suspicious() bool {
	return s.Kind == Exact && (strings.ContainsAny(s.Text, "*{}") || strings.Contains(s.Text, "/:"))
}

// literalsPerUnit is how many literal characters of a template cost as much as one variable.
const literalsPerUnit = 16

// Cost returns the cost of one match, in units of about one template variable.
func (s *Selector) Cost() int {
	switch s.Kind {
	case URLPattern:
		return s.pattern.cost
	case Template:
		return 1 + s.template.count(opRun) + s.template.count(opSymbol)/literalsPerUnit
	default:
		return 1
	}
}

func (s *Selector) isPattern() bool { return s.Kind == Template || s.Kind == URLPattern }
