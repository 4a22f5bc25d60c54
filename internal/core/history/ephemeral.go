package history

import (
	"slices"

	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/core/tuning"
)

// An ephemeralList has the newest ephemeral updates, for connected subscribers that have yet to read them. It is
// separate from the tail, so that they push nothing out of that. Like the tail, it shares its array with older snapshots.
type ephemeralList struct {
	entries []*record.Entry
	// bytes is the total entrySize of entries. trimmedBytes is that of the entries that have been trimmed, but
	// that its array still points to.
	bytes, trimmedBytes int
}

func (l *ephemeralList) add(e *record.Entry) {
	l.entries = append(l.entries, e)
	l.bytes += entrySize(e)
}

func (l *ephemeralList) trim(limit tuning.Limit) {
	for len(l.entries) > 1 && (len(l.entries) > limit.Records || l.bytes > limit.Bytes) {
		size := entrySize(l.entries[0])
		l.entries, l.bytes, l.trimmedBytes = l.entries[1:], l.bytes-size, l.trimmedBytes+size
	}
	if l.trimmedBytes > limit.Bytes/4 {
		l.entries, l.trimmedBytes = slices.Clone(l.entries), 0
	}
}

// Ephemeral returns the ephemeral updates in the range (after, through] that the node still has, oldest first.
// A [Reader] never returns one, and reports no loss of one.
func (h *History) Ephemeral(after, through uint64) []*record.Entry {
	entries := searchAfter(h.current.Load().ephemeral.entries, after)
	return entries[:len(entries)-len(searchAfter(entries, through))]
}

// findID returns the sequence number of the oldest update with an id that its publisher chose, or 0.
func (l *ephemeralList) findID(id string) uint64 {
	for _, e := range l.entries {
		if e.ID == id {
			return e.Seq
		}
	}
	return 0
}
