package match

import (
	"cmp"
	"iter"
	"slices"
	"strings"
)

// A Set is the selectors of one request or one grant. The zero Set matches
// nothing.
type Set struct {
	List []*Selector
	big  *bigSet // nil while a scan of List is as quick
}

// A bigSet has indexes into Set.List.
type bigSet struct {
	exact  map[string]int // by text; of several with one text, the first
	others []int
}

func newSet(list []*Selector) Set {
	const scanUpTo = 8
	if len(list) <= scanUpTo {
		return Set{List: list}
	}
	big := &bigSet{exact: map[string]int{}}
	for i, s := range list {
		if s.Kind != Exact {
			big.others = append(big.others, i)
		} else if _, repeated := big.exact[s.Text]; !repeated {
			big.exact[s.Text] = i
		}
	}
	return Set{list, big}
}

// Specs returns the selectors as they would be written, or nil if there is none.
func (s Set) Specs() (specs []Spec) {
	for _, sel := range s.List {
		specs = append(specs, sel.Spec)
	}
	return specs
}

// Texts returns the text of each selector.
func (s Set) Texts() []string {
	texts := make([]string, len(s.List))
	for i, sel := range s.List {
		texts[i] = sel.Text
	}
	return texts
}

// candidates yields the index of each selector, except for exact ones that are known not to
// have the text.
func (s Set) candidates(text string) iter.Seq[int] {
	return func(yield func(int) bool) {
		if s.big == nil {
			for i := range s.List {
				if !yield(i) {
					return
				}
			}
			return
		}
		if i, found := s.big.exact[text]; found && !yield(i) {
			return
		}
		for _, i := range s.big.others {
			if !yield(i) {
				return
			}
		}
	}
}

// Matches reports whether a selector matches the topic.
func (s Set) Matches(t *Topic) bool {
	for i := range s.candidates(t.Text) {
		if s.List[i].Matches(t) {
			return true
		}
	}
	return false
}

// Matching yields the index of each selector that matches, once for each topic that it
// matches. It tries only the selectors for which include returns true.
func (s Set) Matching(topics []Topic, include func(index int) bool) iter.Seq[int] {
	return func(yield func(int) bool) {
		for t := range topics {
			for i := range s.candidates(topics[t].Text) {
				if include(i) && s.List[i].Matches(&topics[t]) && !yield(i) {
					return
				}
			}
		}
	}
}

// MatchesAny reports whether a selector matches one of the topics.
func (s Set) MatchesAny(topics []Topic) bool {
	for i := range topics {
		if s.Matches(&topics[i]) {
			return true
		}
	}
	return false
}

// Includes reports whether each of the other set's selectors is in this one too,
// if that is quick to tell.
func (s Set) Includes(other Set) bool {
	return s.big == nil && !slices.ContainsFunc(other.List, func(wanted *Selector) bool {
		return !slices.ContainsFunc(s.List, func(have *Selector) bool { return have.Spec == wanted.Spec })
	})
}

// Equal reports whether two sets have the same selectors in the same order.
func (s Set) Equal(other Set) bool {
	return slices.EqualFunc(s.List, other.List, func(a, b *Selector) bool { return a.Spec == b.Spec })
}

// Covers reports whether the set matches every topic that a selector does. It may err towards false.
func (s Set) Covers(wanted *Selector) bool {
	if wanted.Kind == Exact {
		return s.MatchesAny(NewTopics(wanted.Text))
	}
	return slices.ContainsFunc(s.List, func(have *Selector) bool { return have.Kind == All || have.Spec == wanted.Spec })
}

// HasTarget reports whether the set holds a draft -04 target. Targets are
// names, so no pattern but the wildcard applies to them.
func (s Set) HasTarget(target string) bool {
	for i := range s.candidates(target) {
		if sel := s.List[i]; sel.Kind == All || sel.Kind != URLPattern && sel.Text == target {
			return true
		}
	}
	return false
}

// MayMatchUnder reports whether a selector could match a relative topic that
// starts with path. It may err towards true.
func (s Set) MayMatchUnder(path *Topic) bool {
	return slices.ContainsFunc(s.List, func(sel *Selector) bool { return sel.MayMatchUnder(path) })
}

// MayMatchUnder is [Set.MayMatchUnder] for one selector.
func (s *Selector) MayMatchUnder(path *Topic) bool {
	overlap := func(a, b string) bool { return strings.HasPrefix(a, b) || strings.HasPrefix(b, a) }
	switch s.Kind {
	case Exact:
		return strings.HasPrefix(s.Text, path.Text)
	case URLPattern:
		keys := path.keys(s.pattern.base)
		return overlap(keys.hosted, s.prefix) || overlap(keys.anyHost, s.prefix)
	default:
		return overlap(path.normal, s.prefix)
	}
}

// sortedPatterns returns the patterns of a list, so that each comes after those of its kind
// whose prefix starts its own.
func sortedPatterns(list []*Selector) []*Selector {
	var patterns []*Selector
	for _, sel := range list {
		if sel.isPattern() {
			patterns = append(patterns, sel)
		}
	}
	slices.SortFunc(patterns, func(a, b *Selector) int {
		return cmp.Or(cmp.Compare(a.Kind, b.Kind), strings.Compare(a.prefix, b.prefix))
	})
	return patterns
}

func (s *Selector) extends(other *Selector) bool {
	return s.Kind == other.Kind && strings.HasPrefix(s.prefix, other.prefix)
}

// Cost is the most pattern matching that one topic can cause.
func (s Set) Cost() int { return heaviestChains(s.List, (*Selector).Cost) }

// MaxOverlap returns how many selectors of a list, in which some may be repeated, one topic can lead an
// [Index] to at most.
func MaxOverlap(list []*Selector) int {
	var wildcards, exact int
	byText := map[string]int{}
	for _, s := range list {
		switch s.Kind {
		case All:
			wildcards++
		case Exact:
			byText[s.Text]++
			exact = max(exact, byText[s.Text])
		case Template, URLPattern:
		}
	}
	return wildcards + exact + heaviestChains(list, func(*Selector) int { return 1 })
}

// heaviestChains returns the greatest weight of the patterns that one topic can reach. A topic has three
// keys: for templates, for URL Patterns with a host, and for those without. Under each, it reaches one
// chain of patterns whose prefixes extend one another.
func heaviestChains(list []*Selector, weigh func(*Selector) int) int {
	var (
		chain                     []*Selector
		weight                    int // of chain
		template, hosted, anyHost int // of the heaviest chain so far under each key
	)
	for _, sel := range sortedPatterns(list) {
		for len(chain) > 0 && !sel.extends(chain[len(chain)-1]) {
			weight -= weigh(chain[len(chain)-1])
			chain = chain[:len(chain)-1]
		}
		chain = append(chain, sel)
		weight += weigh(sel)
		switch {
		case sel.Kind == Template:
			template = max(template, weight)
		case strings.HasPrefix(sel.prefix, anyHostKey("")):
			anyHost = max(anyHost, weight)
		default:
			hosted = max(hosted, weight)
		}
	}
	return template + hosted + anyHost
}

// Prefixes returns selectors that cost an [Index] no pattern matching, and under which it
// finds at least all the topics that it would under those of the list. Each pattern becomes
// its literal prefix, unless a shorter prefix covers it. They are of no use outside an Index.
func Prefixes(list []*Selector) []*Selector {
	prefixes := slices.DeleteFunc(slices.Clone(list), (*Selector).isPattern)
	var last *Selector
	for _, s := range sortedPatterns(list) {
		if last != nil && s.extends(last) {
			continue
		}
		last = &Selector{Spec: Spec{s.Kind, s.prefix}, prefix: s.prefix, pattern: s.pattern, prefixOnly: true}
		prefixes = append(prefixes, last)
	}
	return prefixes
}

// Subset returns the selectors that were compiled from specs, which must hold
// no template.
func (s Set) Subset(specs []Spec) Set {
	return newSet(slices.DeleteFunc(slices.Clone(s.List), func(sel *Selector) bool { return !slices.Contains(specs, sel.Spec) }))
}

// Indexes returns the index in List of each of specs, which is the list that the set was
// compiled from. Specs that compile to the same selector get the same index.
func (s Set) Indexes(specs []Spec) []int {
	var (
		indexes    = make([]int, len(specs))
		bySpec     = map[Spec]int{}
		byCompiled = map[Spec]int{}
	)
	for i, spec := range specs {
		if _, seen := bySpec[spec]; !seen {
			next := len(bySpec) // List has each spec where it first appears
			compiled := s.List[next].Spec
			if _, seen := byCompiled[compiled]; !seen {
				byCompiled[compiled] = next
			}
			bySpec[spec] = byCompiled[compiled]
		}
		indexes[i] = bySpec[spec]
	}
	return indexes
}
