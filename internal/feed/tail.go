package feed

import (
	"cmp"
	"slices"

	"github.com/mercure/mercure/internal/record"
)

// The tail holds at most this much of what the store keeps...
const (
	tailEntries = 1 << 14
	tailBytes   = 32 << 20
)

// ...and this much of what it has dropped, so that a burst reaches connected
// subscribers even if the history is tiny.
const (
	slackEntries = 1 << 10
	slackBytes   = 4 << 20
)

// A tail is a snapshot of the newest part of the log, which subscribers read
// without a lock. A new snapshot shares its array with the old one, and writes
// only beyond the old one's end.
type tail struct {
	Extent            // Head is the newest record that this node has
	generation int    // changes when the log could not be followed
	base       uint64 // entries holds all that the store had after base
	entries    []*record.Entry
	bytes      int
	trimmed    int // bytes that the array still points to, before entries
}

func weight(e *record.Entry) int { return len(e.Raw) + 64*len(e.Topics) }

// extend returns the snapshot with entries added, as of the store's extent x.
func (t tail) extend(entries []*record.Entry, x Extent, dropped func(*record.Entry)) *tail {
	floors := t.floors().merge(x.floors())
	t.Epoch, t.Ancestors = x.Epoch, x.Ancestors
	t.Dropped, t.DroppedPresence = floors.updates, floors.presence
	for _, e := range entries {
		t.entries, t.Head = append(t.entries, e), e.Seq
		t.bytes += weight(e)
	}
	for len(t.entries) > 1 {
		oldest, maxEntries, maxBytes := t.entries[0], tailEntries, tailBytes
		if oldest.Seq <= floors.of(oldest.Presence()) {
			maxEntries, maxBytes = slackEntries, slackBytes
		}
		if len(t.entries) <= maxEntries && t.bytes <= maxBytes {
			break
		}
		t.entries, t.base = t.entries[1:], oldest.Seq
		t.bytes -= weight(oldest)
		t.trimmed += weight(oldest)
		dropped(oldest)
	}
	if t.trimmed > slackBytes {
		t.entries, t.trimmed = slices.Clone(t.entries), 0
	}
	return &t
}

// after returns the entries that follow seq.
func after(entries []*record.Entry, seq uint64) []*record.Entry {
	if n := len(entries); n > 0 && seq < entries[n-1].Seq {
		// Unless something was dropped in between, it is a matter of counting back.
		if back := entries[n-1].Seq - seq; back <= uint64(n) && entries[n-int(back)].Seq == seq+1 {
			return entries[n-int(back):]
		}
	}
	i, _ := slices.BinarySearchFunc(entries, seq+1, func(e *record.Entry, seq uint64) int { return cmp.Compare(e.Seq, seq) })
	return entries[i:]
}
