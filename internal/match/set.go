package match

import (
	"cmp"
	"slices"
	"strings"
)

// A Set is the selectors of one request or one grant. The zero Set matches
// nothing.
type Set struct {
	List []*Selector
	big  *bigSet // nil while a scan of List is as quick
}

type bigSet struct {
	exact    map[string]bool
	patterns []*Selector
}

func newSet(list []*Selector) Set {
	const scanUpTo = 8
	if len(list) <= scanUpTo {
		return Set{List: list}
	}
	big := &bigSet{exact: map[string]bool{}}
	for _, s := range list {
		if s.Kind == Exact {
			big.exact[s.Text] = true
		} else {
			big.patterns = append(big.patterns, s)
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

// Matches reports whether a selector matches the topic.
func (s Set) Matches(t *Topic) bool {
	found, rest := s.lookup(t.Text)
	return found || slices.ContainsFunc(rest, func(sel *Selector) bool { return sel.Matches(t) })
}

// lookup finds text by hash if it can, and returns what is left to scan.
func (s Set) lookup(text string) (found bool, rest []*Selector) {
	if s.big == nil {
		return false, s.List
	}
	return s.big.exact[text], s.big.patterns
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

// HasTarget reports whether the set holds a draft -04 target. Targets are
// names, so no pattern but the wildcard applies to them.
func (s Set) HasTarget(target string) bool {
	found, rest := s.lookup(target)
	return found || slices.ContainsFunc(rest, func(sel *Selector) bool {
		return sel.Kind == All || sel.Kind != URLPattern && sel.Text == target
	})
}

// MayMatchUnder reports whether a selector could match a relative topic that
// starts with path. It may err towards true.
func (s Set) MayMatchUnder(path string) bool {
	overlap := func(a, b string) bool { return strings.HasPrefix(a, b) || strings.HasPrefix(b, a) }
	return slices.ContainsFunc(s.List, func(sel *Selector) bool {
		switch sel.Kind {
		case Exact:
			return strings.HasPrefix(sel.Text, path)
		case URLPattern:
			keys := NewTopics(path)[0].keys(sel.pattern.base)
			return overlap(keys.hosted, sel.prefix) || overlap(keys.anyHost, sel.prefix)
		default:
			return overlap(normalize(path), sel.prefix)
		}
	})
}

// Cost is the most pattern matching that one topic can cause: the weight of
// the heaviest chain of patterns whose prefixes extend one another.
func (s Set) Cost() int {
	var patterns []*Selector
	for _, sel := range s.List {
		if sel.Kind == Template || sel.Kind == URLPattern {
			patterns = append(patterns, sel)
		}
	}
	slices.SortFunc(patterns, func(a, b *Selector) int {
		return cmp.Or(cmp.Compare(a.Kind, b.Kind), strings.Compare(a.prefix, b.prefix))
	})
	var (
		chain       []*Selector
		cost, worst int
	)
	for _, sel := range patterns {
		for len(chain) > 0 && !strings.HasPrefix(sel.prefix, chain[len(chain)-1].prefix) {
			cost -= chain[len(chain)-1].weight()
			chain = chain[:len(chain)-1]
		}
		chain = append(chain, sel)
		cost += sel.weight()
		worst = max(worst, cost)
	}
	return worst
}

// Subset returns the selectors that were compiled from specs, which must hold
// no template.
func (s Set) Subset(specs []Spec) Set {
	return newSet(slices.DeleteFunc(slices.Clone(s.List), func(sel *Selector) bool { return !slices.Contains(specs, sel.Spec) }))
}

// Picker returns a function that picks selectors by their indexes in specs, which is the
// list that the set was compiled from.
func (s Set) Picker(specs []Spec) func(indexes []int) Set {
	compiled := make(map[Spec]*Selector, len(s.List))
	for _, spec := range specs {
		if compiled[spec] == nil {
			compiled[spec] = s.List[len(compiled)] // List has each spec where it first appears
		}
	}
	return func(indexes []int) Set {
		list := make([]*Selector, len(indexes))
		for i, index := range indexes {
			list[i] = compiled[specs[index]]
		}
		return newSet(list)
	}
}
