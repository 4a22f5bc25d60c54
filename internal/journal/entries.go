package journal

import (
	"github.com/mercure/mercure/internal/position"
	"github.com/mercure/mercure/internal/record"
)

// Decode returns a record as an entry, which is Unreadable if it must be.
func (j *Journal) Decode(r Record) *record.Entry {
	e, err := record.Decode(r.Data)
	e.Seq, e.Seen = r.Seq, j.now()
	if r.Presence && !e.Visible() {
		e.Lane = record.PresenceLane
	}
	if err == nil {
		return e
	}
	e.ID = r.ID // someone may have had it while it could be read
	if j.unreadable.Swap(r.Seq) != r.Seq {
		j.config.Log.Error("mercure: a stored record cannot be read, and counts as a gap", "seq", r.Seq, "error", err)
	}
	return e
}

// Entries decodes a page, with Missed entries in place of the records that it
// lacks. The last entry's Seq is the page's Through.
func (j *Journal) Entries(page Page) []*record.Entry {
	entries, last := make([]*record.Entry, 0, len(page.Records)), page.After
	for _, r := range page.Records {
		entries = appendMissed(entries, last, r.Seq-1, page.Extent)
		entries, last = append(entries, j.Decode(r)), r.Seq
	}
	return appendMissed(entries, last, page.Through, page.Extent)
}

// appendMissed accounts for the records after one sequence number, up to and with
// another, all of which are gone. An entry of the update lane concerns everyone,
// so it covers all but those that are known to have been presence records.
func appendMissed(entries []*record.Entry, after, through uint64, x position.Extent) []*record.Entry {
	lastUpdate := through
	if x.DroppedPresence >= through {
		lastUpdate = min(x.Dropped, through)
	}
	if lastUpdate > after {
		entries = append(entries, &record.Entry{Kind: record.Missed, Seq: lastUpdate, Lane: record.UpdateLane})
	}
	if through > max(after, lastUpdate) {
		entries = append(entries, &record.Entry{Kind: record.Missed, Seq: through, Lane: record.PresenceLane})
	}
	return entries
}
