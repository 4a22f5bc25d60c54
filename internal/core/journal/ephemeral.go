package journal

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"

	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/record"
)

// A store retains ephemeral updates together with presence records. So a flood of them can make it drop records of that class
// before a node has read them, and the node cannot see whether a presence event was among those. That would be a gap
// for watchers of presence. To avoid it, each ephemeral update has a note that says which records before it are known to be no
// presence events. The note has four numbers: an epoch and a seqRange in it, which the writer had followed, and a number of
// records that end with the note's own.

// A seqRange is the records after one sequence number, up to and including another.
type seqRange struct{ after, through uint64 }

// mayBePresenceEvent reports whether an entry is a presence event, or stands for unknown records that may include one.
func mayBePresenceEvent(e *record.Entry) bool {
	return e.Kind == record.PresenceEvent || e.Kind == record.Missed || e.Kind == record.Unreadable
}

// addNotes adds the note to the record of each ephemeral update in a commit.
func (j *Journal) addNotes(entries []*record.Entry, records []Record) {
	followed, count := "", 0
	for i, e := range entries {
		count++
		if mayBePresenceEvent(e) || e.IsKeyed() { // a keyed record may be left out, which would shift the numbers
			count = 0
		}
		if !e.Ephemeral {
			continue
		}
		if followed == "" {
			j.mu.Lock()
			followed = fmt.Sprintf("%d %d %d ", j.followed.Epoch, j.lastPresenceEvent, j.followed.Head)
			j.mu.Unlock()
		}
		records[i].Data = record.New(record.Ephemeral, e.Update, followed+strconv.Itoa(count)).Raw
	}
}

// excuseMissed changes each Missed entry of the presence class to Skipped, if the notes among the entries show that
// it stands for no presence event.
func excuseMissed(entries []*record.Entry, extent position.Extent) {
	var known []seqRange
	for _, e := range entries {
		var (
			epoch, count uint64
			r            seqRange
		)
		if !e.Ephemeral || e.Note == "" {
			continue
		}
		if _, err := fmt.Sscan(e.Note, &epoch, &r.after, &r.through, &count); err != nil {
			continue
		}
		known = append(known, seqRange{e.Seq - min(count, e.Seq), e.Seq})
		if extent.Contains(position.Position{Epoch: epoch, Seq: r.through}) {
			known = append(known, r)
		}
	}
	slices.SortFunc(known, func(a, b seqRange) int { return cmp.Compare(a.after, b.after) })
	for _, e := range entries {
		if e.Kind != record.Missed || !e.IsPresence() {
			continue
		}
		covered := e.FirstSeq() - 1
		for _, r := range known {
			if r.after <= covered {
				covered = max(covered, r.through)
			}
		}
		if covered >= e.Seq {
			e.Kind = record.Skipped
		}
	}
}

// nameEphemeral gives an ephemeral update its id, which is its position, unless it has one.
func nameEphemeral(e *record.Entry, epoch uint64) {
	if e.Ephemeral && e.ID == "" {
		e.ID, e.GeneratedID = position.Position{Epoch: epoch, Seq: e.Seq}.EphemeralID(), true
	}
}
