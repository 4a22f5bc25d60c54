package history

import "slices"

// A search is the state of a reader's lookups in the index.
type search struct {
	*query
	keys []searchKey
	// candidates holds the sequence numbers of the next records that the reader may want, in
	// order and with none left out. The reader removes them as it passes them.
	candidates []uint64
}

func (r *Reader) ensureSearch() *search {
	if r.search == nil {
		q := r.history.hasher.query(r.interest, r.since)
		r.search = &search{query: q, keys: q.logKeys()}
	}
	return r.search
}

// skipToCandidate moves the reader to just before the next record that it may want, or to through.
// The caller has already handled the records that are unavailable.
func (r *Reader) skipToCandidate(s *snapshot, through uint64) error {
	short := r.at >= s.base && through-r.at <= uint64(r.history.sizes.Lookahead)
	if short || r.at >= s.index.through {
		return nil // every record is a candidate
	}
	if r.at < s.index.from {
		return r.history.awaitIndex(r)
	}
	q := r.ensureSearch()
	for len(q.candidates) > 0 && q.candidates[0] <= r.at {
		q.candidates = q.candidates[1:]
	}
	if len(q.candidates) == 0 {
		r.findCandidates(s)
	}
	r.at = min(r.beforeNextCandidate(s), through)
	return nil
}

// beforeNextCandidate returns the position just before the first candidate, or the end of the index
// if there is none.
func (r *Reader) beforeNextCandidate(s *snapshot) uint64 {
	if len(r.search.candidates) == 0 {
		return s.index.through
	}
	return r.search.candidates[0] - 1
}

// findCandidates looks up the reader's next candidates. If it finds none, the index has none.
func (r *Reader) findCandidates(s *snapshot) {
	q := r.ensureSearch()
	limit := max(r.history.sizes.Lookahead, len(q.keys)/4) // each call searches for every key
	var found []uint64
	complete := s.index.through // found has every candidate up to this sequence number
	for class := range r.interest.numClasses() {
		var through uint64
		found, through = s.index.byClass[class].appendNext(found, q.keys, max(r.at, r.handledThrough[class]), limit)
		if through != 0 {
			complete = min(complete, through)
		}
	}
	slices.Sort(found)
	found = slices.Compact(found)
	n, _ := slices.BinarySearch(found, complete+1)
	q.candidates = slices.Clone(found[:min(n, limit)])
}
