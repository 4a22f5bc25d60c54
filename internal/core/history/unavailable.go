package history

import "github.com/mercure/mercure/internal/core/record"

// losses describes the records of one retention class, after some position, that have left both the
// store and the tail.
type losses struct {
	class    record.RetentionClass
	table    *droppedTable
	segments segmentList // the segments that have not yet been retired into the table
	// Only sequence numbers in the range (after, through] are of interest.
	after, through uint64
	// neverIndexed is the newest record that was dropped before it could be indexed.
	neverIndexed uint64
}

func (h *History) losses(s *snapshot, class record.RetentionClass, after uint64) losses {
	through := s.unavailableThrough(class)
	return losses{
		class: class, table: &h.dropped[class], segments: s.index.byClass[class],
		after: after, through: through, neverIndexed: min(through, s.index.from),
	}
}

// newest returns the sequence number of the newest lost record under any of the keys. A result that
// is not greater than l.after means that there is none.
func (l losses) newest(keys ...Key) (seq uint64) {
	for _, k := range keys {
		seq = max(seq, l.table.get(k).seq, l.segments.newest(k, l.after, l.through))
	}
	return seq
}

// appendNewest appends a description of the newest lost record under each key that has one.
func (l losses) appendNewest(found []droppedRecord, keys []Key) []droppedRecord {
	for _, k := range keys {
		dropped := l.table.get(k)
		for _, seg := range l.segments.upTo(l.through) {
			if ordinals, _ := seg.split(seg.ordinalsFor(k), l.through); len(ordinals) > 0 {
				dropped = dropped.newer(seg.describeNewest(k, ordinals))
			}
		}
		if dropped.seq != 0 {
			found = append(found, dropped)
		}
	}
	return found
}

// grantLosses are the losses of one key class under the selectors of a grant. A record that must
// match both a selector and the grant can have been lost only if there is a loss under both.
type grantLosses struct {
	losses
	granted []hashedSelector
	class   keyClass
	// bySelector has the newest loss for each of granted. It is computed when first needed.
	bySelector []uint64
}

// newestFor returns the newest loss under the grant that a wanted selector could share. If the class
// is not aliased, a record has a single topic, so the two selectors must overlap. A result that is
// not greater than after means that there is none.
func (g *grantLosses) newestFor(wanted hashedSelector, after uint64) uint64 {
	if g.bySelector == nil {
		for _, sel := range g.granted {
			g.bySelector = append(g.bySelector, g.newest(sel.appendGrantKeys(nil, g.class)...))
		}
	}
	newest := after
	for i, seq := range g.bySelector {
		if seq > newest && (g.class.aliased || wanted.selector.MayOverlap(g.granted[i].selector)) {
			newest = seq
		}
	}
	return newest
}
