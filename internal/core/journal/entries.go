package journal

import (
	"fmt"
	"iter"
	"slices"

	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/record"
)

// Decode decodes a stored record. If that fails, the entry's kind is Unreadable.
func (j *Journal) Decode(r Record) *record.Entry { return j.decodeInto(new(record.Entry), r) }

func (j *Journal) decodeInto(e *record.Entry, r Record) *record.Entry {
	err := e.Load(r.Data)
	if err == nil && e.External {
		if err = j.config.CheckExternal(e.Update); err != nil {
			*e = record.Entry{Kind: record.Unreadable}
			err = fmt.Errorf("it was published from SQL, and this hub's settings refuse it: %w", err)
		}
	}
	e.Seq, e.ReceivedAt = r.Seq, j.now()
	if r.Presence && !e.IsUpdate() {
		e.Class = record.PresenceClass
	}
	if err == nil {
		return e
	}
	e.ID = r.ID // a subscriber may have received it while it was still readable
	if j.lastUnreadable.Swap(r.Seq) != r.Seq {
		j.config.Log.Error("mercure: a stored record cannot be read, and counts as a gap", "seq", r.Seq, "error", err)
	}
	return e
}

// Entries decodes a page, with Missed entries in place of the records that it
// lacks. The last entry's Seq is the page's Through.
func (j *Journal) Entries(page Page) []*record.Entry {
	return slices.AppendSeq(make([]*record.Entry, 0, len(page.Records)), page.entries(j.Decode))
}

// Scan is like Entries, but reuses one Entry for all records, so the caller must not keep any.
func (j *Journal) Scan(page Page) iter.Seq[*record.Entry] {
	e := new(record.Entry)
	return page.entries(func(r Record) *record.Entry { return j.decodeInto(e, r) })
}

func (p Page) entries(decode func(Record) *record.Entry) iter.Seq[*record.Entry] {
	return func(yield func(*record.Entry) bool) {
		var next []*record.Entry
		for rest, last := p.Records, p.After; last < p.Through; last = next[len(next)-1].Seq {
			switch {
			case len(rest) == 0:
				next = appendMissed(next[:0], last, p.Through, p.Extent)
			case rest[0].Seq > last+1:
				next = appendMissed(next[:0], last, rest[0].Seq-1, p.Extent)
			default:
				next = append(next[:0], decode(rest[0]))
				rest = rest[1:]
			}
			for _, e := range next {
				if !yield(e) {
					return
				}
			}
		}
	}
}

// appendMissed appends Missed entries for the records in the range (after, through], all of which
// the store has dropped. An entry of UpdateClass concerns every subscriber, so it covers all the
// records except those that are known to have been presence records.
func appendMissed(entries []*record.Entry, after, through uint64, extent position.Extent) []*record.Entry {
	lastUpdate := through
	if extent.DroppedPresence >= through {
		lastUpdate = min(extent.Dropped, through)
	}
	if lastUpdate > after {
		entries = append(entries, &record.Entry{Kind: record.Missed, Seq: lastUpdate, Span: lastUpdate - after - 1, Class: record.UpdateClass})
	}
	if through > max(after, lastUpdate) {
		entries = append(entries, &record.Entry{Kind: record.Missed, Seq: through, Span: through - max(after, lastUpdate) - 1, Class: record.PresenceClass})
	}
	return entries
}
