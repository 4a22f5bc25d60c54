package history

import (
	"cmp"
	"slices"

	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/core/tuning"
)

// A snapshot is the history at one moment. Once published it does not change: the
// next shares the tail's array, and writes only beyond this one's end.
type snapshot struct {
	// log is the log as far as this node has had it, with all that the store is
	// known to have dropped.
	log position.Extent

	// tail has an entry for all that is after base. base <= index.through <= log.Head.
	tail []*record.Entry
	base uint64
	// bytes is the weight of tail, and trimmed that of the entries before it which
	// its array still points to.
	bytes, trimmed int

	index *index
	// unindexed counts the topics of the entries after index.through, or one for an
	// entry that has none.
	unindexed int
}

// floor returns the sequence number up to which the store has dropped a lane.
func (s *snapshot) floor(lane record.RetentionClass) uint64 {
	if lane == record.PresenceClass {
		return min(s.log.DroppedPresence, s.log.Head)
	}
	return min(s.log.Dropped, s.log.Head)
}

// gone returns the sequence number up to which the tail has none of a lane either.
func (s *snapshot) gone(lane record.RetentionClass) uint64 { return min(s.floor(lane), s.base) }

// noteDropped takes in what a reply of the store says. Replies may be out of order.
func (s *snapshot) noteDropped(x position.Extent) {
	s.log.Dropped = max(s.log.Dropped, x.Dropped)
	s.log.DroppedPresence = max(s.log.DroppedPresence, x.DroppedPresence)
}

func weight(e *record.Entry) int { return len(e.Raw) + 64*len(e.Topics) }

func (s *snapshot) grow(entries []*record.Entry) {
	s.tail = append(s.tail, entries...)
	for _, e := range entries {
		s.bytes += weight(e)
		s.unindexed += max(len(e.Topics), 1)
	}
}

// trim brings the tail within its bounds. It calls indexTail before it would let
// go of an entry that the index lacks.
func (s *snapshot) trim(z tuning.Sizes, indexTail func()) {
	for len(s.tail) > 1 {
		oldest, most := s.tail[0], z.Tail
		if oldest.Seq <= s.floor(oldest.Class) {
			most = z.Slack
		}
		if len(s.tail) <= most.Records && s.bytes <= most.Bytes {
			break
		}
		if oldest.Seq > s.index.through {
			indexTail()
		}
		s.tail, s.base = s.tail[1:], oldest.Seq
		s.bytes -= weight(oldest)
		s.trimmed += weight(oldest)
	}
	if s.trimmed > z.Slack.Bytes {
		s.tail, s.trimmed = slices.Clone(s.tail), 0
	}
}

// after returns the entries of the tail that follow seq.
func (s *snapshot) after(seq uint64) []*record.Entry {
	if seq >= s.log.Head {
		return nil
	}
	// Unless something was missed in between, it is a matter of counting back.
	n, back := uint64(len(s.tail)), s.log.Head-seq
	if back <= n && s.tail[n-back].Seq == seq+1 {
		return s.tail[n-back:]
	}
	i, _ := slices.BinarySearchFunc(s.tail, seq+1, func(e *record.Entry, seq uint64) int { return cmp.Compare(e.Seq, seq) })
	return s.tail[i:]
}

// between returns the entries of the tail after one sequence number, up to and
// with another.
func (s *snapshot) between(after, through uint64) []*record.Entry {
	if after >= through {
		return nil
	}
	entries := s.after(after)
	return entries[:len(entries)-len(s.after(through))]
}
