// Package match decides which selectors match a topic: one at a time, as a
// set, or through an index of everyone's.
package match

import (
	"fmt"
	"slices"
	"strings"

	"github.com/mercure/mercure/internal/fault"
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
	template program
	pattern  *urlPattern
	widened  bool // see Widened
}

// Widened returns a selector that costs an [Index] no matching, and for which that finds
// all the topics that it would for s: those with its literal prefix. It is of no other use.
func (s *Selector) Widened() *Selector {
	if s.Kind == Exact || s.Kind == All {
		return s
	}
	return &Selector{Spec: Spec{s.Kind, s.prefix}, prefix: s.prefix, pattern: s.pattern, widened: true}
}

// A Compiler compiles selectors within limits.
type Compiler struct {
	Base                                   *Base
	MaxSelectors, MaxURLPatterns, MaxBytes int
}

// Compile compiles a list of selectors, dropping repeats.
func (c *Compiler) Compile(specs []Spec) (Set, error) {
	if len(specs) > c.MaxSelectors {
		return Set{}, fault.OverLimit.Exceeds("the number of selectors", c.MaxSelectors, "Selectors")
	}
	var (
		list     = make([]*Selector, 0, len(specs))
		seen     = map[Spec]bool{}
		patterns int
		// Selectors that are each within their limits must not all be at them.
		sizeLeft, runsLeft = patternAllowance * min(c.MaxURLPatterns, 1<<20), runAllowance * min(c.MaxSelectors, 1<<20)
	)
	sizeLeft, runsLeft = sizeLeft+c.MaxBytes+maxRegexpSize, runsLeft+runAllowance*maxVariables
	for _, spec := range specs {
		if seen[spec] {
			continue
		}
		seen[spec] = true
		if spec.Kind == URLPattern {
			if patterns++; patterns > c.MaxURLPatterns {
				return Set{}, fault.OverLimit.Exceeds("the number of URL Patterns", c.MaxURLPatterns, "URLPatterns")
			}
		}
		s, err := c.compile(spec)
		if err != nil {
			return Set{}, err
		}
		if runsLeft -= s.template.choices(); s.pattern != nil {
			sizeLeft -= s.pattern.size
		}
		if sizeLeft < 0 || runsLeft < 0 {
			return Set{}, fault.OverLimit.New("the patterns together are too complex; the allowance grows with Limits.Selectors and Limits.URLPatterns")
		}
		list = append(list, s)
	}
	return newSet(list), nil
}

func (c *Compiler) compile(spec Spec) (*Selector, error) {
	if len(spec.Text) > c.MaxBytes {
		return nil, fault.OverLimit.Exceeds("a selector's length", c.MaxBytes, "TopicBytes")
	}
	if spec.Text == "" {
		return nil, fault.Invalid.New("a selector is empty")
	}
	// A selector outlives the request or token that its text was cut from.
	s := &Selector{Spec: Spec{spec.Kind, strings.Clone(spec.Text)}}
	var err error
	switch spec.Kind {
	case Template:
		err = s.compileTemplate()
	case URLPattern:
		err = s.compileURLPattern(c.Base)
	case Exact, All:
	}
	if err != nil {
		return nil, fault.Invalid.New(fmt.Sprintf("selector %s: %v", fault.Quote(spec.Text), err))
	}
	return s, nil
}

// Matches reports whether the selector matches the topic.
func (s *Selector) Matches(t *Topic) bool {
	switch s.Kind {
	case All:
		return true
	case Template:
		rest, ok := strings.CutPrefix(t.normal, s.prefix)
		return ok && (s.template.matches(rest) || t.Text == s.Text)
	case URLPattern:
		return s.pattern.matches(s.prefix, t)
	default:
		return t.Text == s.Text
	}
}

// Suspicious reports whether an exact selector looks like an attempt at a
// pattern: a glob, a route parameter or a broken template.
func (s *Selector) Suspicious() bool {
	return s.Kind == Exact && (strings.ContainsAny(s.Text, "*{}") || strings.Contains(s.Text, "/:"))
}

// weight is the cost of one match, in units of about one template variable.
func (s *Selector) weight() int {
	if s.Kind == URLPattern {
		return s.pattern.weight
	}
	return 1 + s.template.choices()
}
