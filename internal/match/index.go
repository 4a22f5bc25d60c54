package match

import (
	"cmp"
	"slices"
)

// An Index finds the values whose selectors match a topic, without looking at
// the others: exact selectors by hash, patterns by literal prefix. Equal
// selectors share one entry and are matched once. It is not safe for
// concurrent use.
//
// Among many selectors a lookup is mostly cache misses, so the way from a key to
// its values has few pointers on it.
type Index[V comparable] struct {
	plain               map[Spec]*entry[V] // exact selectors and the wildcard
	patterned           map[Spec]*entry[V] // patterns; only Add and Remove use it
	prefixOnly          map[Spec]*entry[V] // the same for prefixes, whose text may equal a pattern's
	templates, patterns prefixTable[V]
	base                *Base
}

type entry[V comparable] struct {
	selector   Selector
	values     []V
	only       [1]V       // values starts here, as most selectors have one
	next, prev *entry[V]  // with the same prefix
	slots      []*Slot[V] // slots[i] is where values[i] is recorded
}

// A Slot records one value under one selector, for removal in constant time.
type Slot[V comparable] struct {
	entry *entry[V]
	place int // the index in entry.values
}

// containers returns the map and the table that hold a selector. Plain selectors have no table.
func (x *Index[V]) containers(s *Selector) (map[Spec]*entry[V], *prefixTable[V]) {
	if x.plain == nil {
		x.plain, x.patterned, x.prefixOnly = map[Spec]*entry[V]{}, map[Spec]*entry[V]{}, map[Spec]*entry[V]{}
	}
	entries := x.patterned
	if s.prefixOnly {
		entries = x.prefixOnly
	}
	switch s.Kind {
	case Template:
		return entries, &x.templates
	case URLPattern:
		return entries, &x.patterns
	default:
		return x.plain, nil
	}
}

// Add files value under the selector, and records that in slot, which must not
// move.
func (x *Index[V]) Add(s *Selector, value V, slot *Slot[V]) {
	entries, table := x.containers(s)
	e := entries[s.Spec]
	if e == nil {
		e = &entry[V]{selector: *s}
		e.values = e.only[:0]
		entries[s.Spec] = e
		if table != nil {
			table.add(e)
		}
		if s.Kind == URLPattern {
			x.base = s.pattern.base
		}
	}
	*slot = Slot[V]{e, len(e.values)}
	e.values = append(e.values, value)
	e.slots = append(e.slots, slot)
	if cap(e.values) > 1 {
		clear(e.only[:])
	}
}

// Remove undoes the Add that filled slot.
func (x *Index[V]) Remove(slot *Slot[V]) {
	e := slot.entry
	e.slots[len(e.slots)-1].place = slot.place
	e.values, e.slots = swapOut(e.values, slot.place), swapOut(e.slots, slot.place)
	if len(e.values) > 0 {
		return
	}
	entries, table := x.containers(&e.selector)
	delete(entries, e.selector.Spec)
	if table != nil {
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

// Match calls visit with the values of each selector that matches the topic.
// visit must not change the index.
func (x *Index[V]) Match(t *Topic, visit func([]V)) {
	for _, spec := range [...]Spec{Wildcard, {Exact, t.Text}} {
		if e := x.plain[spec]; e != nil {
			visit(e.values)
		}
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
	buckets map[string]*entry[V]
	lengths []prefixLength // ascending
}

type prefixLength struct{ length, entries int }

func (p *prefixTable[V]) find(length int) (int, bool) {
	return slices.BinarySearchFunc(p.lengths, length, func(l prefixLength, n int) int { return cmp.Compare(l.length, n) })
}

func (p *prefixTable[V]) add(e *entry[V]) {
	if p.buckets == nil {
		p.buckets = map[string]*entry[V]{}
	}
	prefix := e.selector.prefix
	e.next = p.buckets[prefix]
	if e.next != nil {
		e.next.prev = e
	}
	p.buckets[prefix] = e
	i, ok := p.find(len(prefix))
	if !ok {
		p.lengths = slices.Insert(p.lengths, i, prefixLength{length: len(prefix)})
	}
	p.lengths[i].entries++
}

func (p *prefixTable[V]) remove(e *entry[V]) {
	prefix := e.selector.prefix
	if e.next != nil {
		e.next.prev = e.prev
	}
	switch {
	case e.prev != nil:
		e.prev.next = e.next
	case e.next != nil:
		p.buckets[prefix] = e.next
	default:
		delete(p.buckets, prefix)
	}
	e.next, e.prev = nil, nil
	i, _ := p.find(len(prefix))
	p.lengths[i].entries--
	if p.lengths[i].entries == 0 {
		p.lengths = slices.Delete(p.lengths, i, i+1)
	}
}

func (p *prefixTable[V]) match(key string, t *Topic, visit func([]V)) {
	for _, l := range p.lengths {
		if l.length > len(key) {
			return
		}
		for e := p.buckets[key[:l.length]]; e != nil; e = e.next {
			if e.selector.prefixOnly || e.selector.Matches(t) {
				visit(e.values)
			}
		}
	}
}
