package history

import (
	"cmp"
	"slices"

	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/core/tuning"
)

// A snapshot is the history at one moment. It is immutable once published: the next snapshot shares
// the tail's array, but writes only beyond the end of this one's slice.
type snapshot struct {
	// log describes the log as far as this node has read it. Its Dropped and DroppedPresence are
	// the highest that the store has reported.
	log position.Extent

	// tail has entries that account for every sequence number after base, except those of ephemeral
	// updates. base <= index.through <= log.Head.
	tail []*record.Entry
	base uint64
	// bytes is the total entrySize of tail. trimmedBytes is that of the entries that have been
	// trimmed from the tail, but that its array still points to.
	bytes, trimmedBytes int

	ephemeral ephemeralList

	index *index
	// unindexedTopics is the number of topics in the entries after index.through. An entry with no
	// topic counts as one.
	unindexedTopics int
}

// droppedThrough returns the sequence number up to which the store has dropped a retention class.
func (s *snapshot) droppedThrough(class record.RetentionClass) uint64 {
	if class == record.PresenceClass {
		return min(s.log.DroppedPresence, s.log.Head)
	}
	return min(s.log.Dropped, s.log.Head)
}

// unavailableThrough returns the sequence number up to which the records of a retention class have
// left both the store and the tail.
func (s *snapshot) unavailableThrough(class record.RetentionClass) uint64 {
	return min(s.droppedThrough(class), s.base)
}

// noteDropped records how much the store says it has dropped. Replies may arrive out of order.
func (s *snapshot) noteDropped(extent position.Extent) {
	s.log.Dropped = max(s.log.Dropped, extent.Dropped)
	s.log.DroppedPresence = max(s.log.DroppedPresence, extent.DroppedPresence)
}

// entrySize estimates the memory that an entry uses, in bytes.
func entrySize(e *record.Entry) int { return len(e.Raw) + 64*len(e.Topics) }

func (s *snapshot) appendEntries(entries []*record.Entry) {
	for _, e := range entries {
		if e.Ephemeral {
			s.ephemeral.add(e)
			continue
		}
		s.tail = append(s.tail, e)
		s.bytes += entrySize(e)
		s.unindexedTopics += max(len(e.Topics), 1)
	}
}

// trim removes the oldest entries until the tail is within its limits. It calls indexTail before it
// removes an entry that has not been indexed.
func (s *snapshot) trim(sizes tuning.Sizes, indexTail func()) {
	for len(s.tail) > 1 {
		oldest := s.tail[0]
		limit := sizes.Tail
		if oldest.Seq <= s.droppedThrough(oldest.Class) {
			limit = sizes.DroppedTail
		}
		if len(s.tail) <= limit.Records && s.bytes <= limit.Bytes {
			break
		}
		if oldest.Seq > s.index.through {
			indexTail()
		}
		s.tail, s.base = s.tail[1:], oldest.Seq
		s.bytes -= entrySize(oldest)
		s.trimmedBytes += entrySize(oldest)
	}
	s.ephemeral.trim(sizes.Ephemeral)
	if s.trimmedBytes > sizes.DroppedTail.Bytes {
		s.tail, s.trimmedBytes = slices.Clone(s.tail), 0
	}
}

// after returns the entries of the tail that follow seq.
func (s *snapshot) after(seq uint64) []*record.Entry {
	if seq >= s.log.Head {
		return nil
	}
	// If each record has an entry of its own, the index can be computed by counting back from the head.
	n, back := uint64(len(s.tail)), s.log.Head-seq
	if back <= n && s.tail[n-back].Seq == seq+1 {
		return s.tail[n-back:]
	}
	return searchAfter(s.tail, seq)
}

// searchAfter returns those of some entries, which are in order, that follow seq.
func searchAfter(entries []*record.Entry, seq uint64) []*record.Entry {
	i, _ := slices.BinarySearchFunc(entries, seq+1, func(e *record.Entry, seq uint64) int {
		return cmp.Compare(e.Seq, seq)
	})
	return entries[i:]
}

// between returns the entries of the tail in the range (after, through].
func (s *snapshot) between(after, through uint64) []*record.Entry {
	if after >= through {
		return nil
	}
	entries := s.after(after)
	return entries[:len(entries)-len(s.after(through))]
}
