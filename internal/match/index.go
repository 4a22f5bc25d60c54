package match

import (
	"cmp"
	"slices"
)

// An Index finds the values whose selectors match a topic, without looking at
// the others: exact selectors by hash, patterns by literal prefix. Equal
// selectors share one entry and are matched once. It is not safe for
// concurrent use.
type Index[V comparable] struct {
	entries             map[Spec]*entry[V]
	templates, patterns prefixTable[V]
	base                *Base
}

type entry[V comparable] struct {
	selector *Selector
	values   []V
	slots    []*Slot[V] // slots[i] is where values[i] is recorded
	place    int        // in its prefix's bucket
}

// A Slot records one value under one selector, for removal in constant time.
type Slot[V comparable] struct {
	entry *entry[V]
	place int
}

// Add files value under the selector, and records that in slot, which must not
// move.
func (x *Index[V]) Add(s *Selector, value V, slot *Slot[V]) {
	e := x.entries[s.Spec]
	if e == nil {
		if x.entries == nil {
			x.entries = map[Spec]*entry[V]{}
		}
		e = &entry[V]{selector: s}
		x.entries[s.Spec] = e
		if table := x.table(s); table != nil {
			table.add(e)
		}
		if s.Kind == URLPattern {
			x.base = s.pattern.base
		}
	}
	*slot = Slot[V]{e, len(e.values)}
	e.values, e.slots = append(e.values, value), append(e.slots, slot)
}

// Remove undoes the Add that filled slot.
func (x *Index[V]) Remove(slot *Slot[V]) {
	e := slot.entry
	e.slots[len(e.slots)-1].place = slot.place
	e.values, e.slots = swapOut(e.values, slot.place), swapOut(e.slots, slot.place)
	if len(e.values) > 0 {
		return
	}
	delete(x.entries, e.selector.Spec)
	if table := x.table(e.selector); table != nil {
		table.remove(e)
	}
}

// swapOut removes s[i] by moving the last element there.
func swapOut[T comparable](s []T, i int) []T {
	last := len(s) - 1
	s[i] = s[last]
	clear(s[last:])
	return s[:last]
}

func (x *Index[V]) table(s *Selector) *prefixTable[V] {
	switch s.Kind {
	case Template:
		return &x.templates
	case URLPattern:
		return &x.patterns
	default:
		return nil
	}
}

// Match calls visit with the values of each selector that matches the topic.
// visit must not change the index.
func (x *Index[V]) Match(t *Topic, visit func([]V)) {
	if e := x.entries[Wildcard]; e != nil {
		visit(e.values)
	}
	if e := x.entries[Spec{Exact, t.Text}]; e != nil {
		visit(e.values)
	}
	x.templates.match(t.normal, t, visit)
	if len(x.patterns.lengths) > 0 {
		keys := t.keys(x.base)
		x.patterns.match(keys.hosted, t, visit)
		x.patterns.match(keys.anyHost, t, visit)
	}
}

// prefixTable holds patterns by prefix. A key is looked up once for each
// prefix length in use, and applications use only a handful.
type prefixTable[V comparable] struct {
	buckets map[string][]*entry[V]
	lengths []prefixLength // ascending
}

type prefixLength struct{ length, entries int }

func (p *prefixTable[V]) find(length int) (int, bool) {
	return slices.BinarySearchFunc(p.lengths, length, func(l prefixLength, n int) int { return cmp.Compare(l.length, n) })
}

func (p *prefixTable[V]) add(e *entry[V]) {
	if p.buckets == nil {
		p.buckets = map[string][]*entry[V]{}
	}
	prefix := e.selector.prefix
	e.place = len(p.buckets[prefix])
	p.buckets[prefix] = append(p.buckets[prefix], e)
	i, ok := p.find(len(prefix))
	if !ok {
		p.lengths = slices.Insert(p.lengths, i, prefixLength{length: len(prefix)})
	}
	p.lengths[i].entries++
}

func (p *prefixTable[V]) remove(e *entry[V]) {
	prefix := e.selector.prefix
	if bucket := p.buckets[prefix]; len(bucket) == 1 {
		delete(p.buckets, prefix)
	} else {
		bucket[len(bucket)-1].place = e.place
		p.buckets[prefix] = swapOut(bucket, e.place)
	}
	i, _ := p.find(len(prefix))
	if p.lengths[i].entries--; p.lengths[i].entries == 0 {
		p.lengths = slices.Delete(p.lengths, i, i+1)
	}
}

func (p *prefixTable[V]) match(key string, t *Topic, visit func([]V)) {
	for _, l := range p.lengths {
		if l.length > len(key) {
			return
		}
		for _, e := range p.buckets[key[:l.length]] {
			if e.selector.Matches(t) {
				visit(e.values)
			}
		}
	}
}
