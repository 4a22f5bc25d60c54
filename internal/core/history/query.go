package history

import (
	"cmp"
	"math"
	"slices"

	"github.com/mercure/mercure/internal/match"
)

// A hashedSelector is a selector with its hashes, to be passed to [keyClass.key].
type hashedSelector struct {
	selector *match.Selector
	index    int      // in its match.Set
	since    uint64   // only records after this sequence number are wanted
	hashes   []uint64 // the hashes of the selector's match.Keys
	target   uint64   // the hash of the selector's text, taken as a target
}

func (sel hashedSelector) appendKeys(keys []Key, c keyClass) []Key {
	for _, hash := range sel.hashes {
		keys = append(keys, c.key(hash))
	}
	return keys
}

// appendGrantKeys is appendKeys for a selector of the grant, which also names a target.
func (sel hashedSelector) appendGrantKeys(keys []Key, c keyClass) []Key {
	if c.restricted && c.aliased {
		keys = append(keys, c.key(sel.target))
	}
	return sel.appendKeys(keys, c)
}

// A query is an Interest, hashed so that it can be looked up in the index.
type query struct {
	*Interest
	wanted, granted []hashedSelector // the subscriber's selectors, and those of its grant
	// useGrant says to search by the grant's keys for records that must match both a selector and
	// the grant. The keys of either would find them, and the grant is the more specific.
	useGrant bool
}

func (h hasher) query(in *Interest, since Since) *query {
	wanted, wantedSpecificity := h.hashSelectors(in.Selectors, since)
	granted, grantedSpecificity := h.hashSelectors(in.grant, nil)
	useGrant := granted == nil || grantedSpecificity > wantedSpecificity
	return &query{Interest: in, wanted: wanted, granted: granted, useGrant: useGrant}
}

// hashSelectors hashes the selectors that since includes. It also returns the specificity of the
// broadest one: the length of the shortest path prefix, or math.MaxInt if all match whole topics.
func (h hasher) hashSelectors(set match.Set, since Since) (hashed []hashedSelector, specificity int) {
	specificity = math.MaxInt
	for i, s := range set.List {
		if !since.Includes(i) {
			continue
		}
		sel := hashedSelector{selector: s, index: i, since: since.of(i), target: h.target(s.Text)}
		for _, k := range s.Keys(h.base) {
			sel.hashes = append(sel.hashes, h.topic(k))
			if !k.Whole {
				specificity = min(specificity, len(k.Path))
			}
		}
		hashed = append(hashed, sel)
	}
	return hashed, specificity
}

// A searchKey is a key, under which only the records after a sequence number are wanted.
type searchKey struct {
	key   Key
	since uint64
}

// logKeys returns keys of which every record that the query wants has at least one.
func (q *query) logKeys() []searchKey {
	return append(q.searchKeys(keyClasses[:]), searchKey{key: holeKey})
}

// searchKeys returns, without repeats, keys that find all that the query wants in some classes.
func (q *query) searchKeys(classes []keyClass) (keys []searchKey) {
	var own []Key // of one selector
	add := func(since uint64) {
		for _, k := range own {
			keys = append(keys, searchKey{k, since})
		}
	}
	for _, c := range classes {
		if q.needsGrant(c) && q.useGrant {
			for _, sel := range q.granted {
				own = sel.appendGrantKeys(own[:0], c)
				add(0)
			}
			continue
		}
		for _, sel := range q.wanted {
			own = sel.appendKeys(own[:0], c)
			add(sel.since)
		}
	}
	slices.SortFunc(keys, func(a, b searchKey) int { return cmp.Or(cmp.Compare(a.key, b.key), cmp.Compare(a.since, b.since)) })
	return slices.CompactFunc(keys, func(a, b searchKey) bool { return a.key == b.key })
}
