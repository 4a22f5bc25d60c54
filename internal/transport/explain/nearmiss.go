package explain

import (
	"net/url"
	"regexp"
	"strings"

	"github.com/mercure/mercure/internal/match"
)

// A pair is a selector and a topic that do not match as they are.
type pair struct {
	match.Spec
	topic string
}

// A mistake is a common reason why a pair does not match. fix returns the pair as it would be without the
// mistake.
type mistake struct {
	why string
	fix func(pair) pair
}

var (
	origin         = regexp.MustCompile(`^[a-zA-Z][a-zA-Z0-9+.-]*://[^/?#{]*`)
	routeParameter = regexp.MustCompile(`/:(\w+)`)
	plainVariable  = regexp.MustCompile(`\{(\w)`)
)

// both returns a fix that changes the selector and the topic alike.
func both(change func(string) string) func(pair) pair {
	return func(p pair) pair {
		p.Text, p.topic = change(p.Text), change(p.topic)
		return p
	}
}

// asTemplate returns a fix that rewrites a selector as a URI Template, if rewrite changes its text.
func asTemplate(rewrite func(string) string) func(pair) pair {
	return func(p pair) pair {
		if text := rewrite(p.Text); text != p.Text && p.Kind != match.URLPattern {
			p.Spec = match.Spec{Kind: match.Template, Text: text}
		}
		return p
	}
}

// withoutOrigins returns a fix that removes the origins from a pair, if exactly the given number of its
// two strings are absolute URLs.
func withoutOrigins(absolute int) func(pair) pair {
	return func(p pair) pair {
		if len(origin.FindStringIndex(p.Text))+len(origin.FindStringIndex(p.topic)) != 2*absolute {
			return p
		}
		return both(func(s string) string { return origin.ReplaceAllLiteralString(s, "") })(p)
	}
}

func unescape(s string) string {
	if plain, err := url.PathUnescape(s); err == nil {
		return plain
	}
	return s
}

// mistakes lists the more specific mistakes first.
var mistakes = []mistake{
	{"one is an absolute URL and the other is relative, and the hub compares them as they are written", withoutOrigins(1)},
	{"they differ in their scheme, host or port", withoutOrigins(2)},
	{"they differ in a trailing slash", both(func(s string) string { return strings.TrimSuffix(s, "/") })},
	{"they differ in a leading slash", both(func(s string) string { return strings.TrimPrefix(s, "/") })},
	{"they differ in letter case", both(strings.ToLower)},
	{"one has white space around it", both(strings.TrimSpace)},
	{`an unescaped "+" in a URL is a space, so write it as %2B`, asTemplate(func(s string) string { return strings.ReplaceAll(s, " ", "+") })},
	{`"*" is not a glob, and means every topic only when it stands alone; write {name} for one segment, or {+name} for several`,
		asTemplate(func(s string) string { return strings.ReplaceAll(strings.ReplaceAll(s, "**", "*"), "*", "{+any}") })},
	{`":name" belongs in a URL Pattern; in a template write {name}`, asTemplate(func(s string) string { return routeParameter.ReplaceAllString(s, "/{$1}") })},
	{"it is an exact selector, whose braces are plain text; make it a template", func(p pair) pair {
		if p.Kind == match.Exact && strings.Contains(p.Text, "{") {
			p.Kind = match.Template
		}
		return p
	}},
	{"they differ in percent-encoding, so one may be escaped once too often", func(p pair) pair {
		fixed := both(unescape)(p)
		if fixed.Text != p.Text && fixed.Kind == match.Exact {
			fixed.Kind = match.Template // its braces may have been escaped
		}
		return fixed
	}},
	{`{name} stops at a "/" and at other reserved characters such as "@" and ":"; {+name} does not`, func(p pair) pair {
		if p.Kind == match.Template {
			p.Text = plainVariable.ReplaceAllString(p.Text, "{+$1")
		}
		return p
	}},
}

// A nearMiss is a selector that would match a topic if some mistakes were fixed.
type nearMiss struct {
	selector, topic string
	why             []string
}

// The search is bounded, since both the selectors and the topics may come from a client.
const (
	maxSelectors = 32
	maxTopics    = 4
)

// findNearMiss looks for a pair that would match with one mistake fixed, and then for one that would with
// two.
func findNearMiss(c *match.Compiler, set match.Set, topics []string) (nearMiss, bool) {
	var pairs []pair
	for _, s := range set.List[:min(len(set.List), maxSelectors)] {
		for _, topic := range topics[:min(len(topics), maxTopics)] {
			pairs = append(pairs, pair{s.Spec, topic})
		}
	}
	for _, depth := range []int{1, 2} {
		for _, p := range pairs {
			if why := findMistakes(c, p, mistakes, depth); why != nil {
				return nearMiss{p.Text, p.topic, why}, true
			}
		}
	}
	return nearMiss{}, false
}

// findMistakes returns the descriptions of exactly depth mistakes whose fixes together make the pair
// match, or nil.
func findMistakes(c *match.Compiler, p pair, mistakes []mistake, depth int) []string {
	for i, m := range mistakes {
		fixed := m.fix(p)
		switch {
		case fixed == p:
		case depth > 1:
			if rest := findMistakes(c, fixed, mistakes[i+1:], depth-1); rest != nil {
				return append([]string{m.why}, rest...)
			}
		case matches(c, fixed):
			return []string{m.why}
		}
	}
	return nil
}

func matches(c *match.Compiler, p pair) bool {
	set, err := c.Compile([]match.Spec{p.Spec})
	return err == nil && set.MatchesAny(match.NewTopics(p.topic))
}
