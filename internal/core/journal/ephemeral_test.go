package journal

import (
	"slices"
	"strings"
	"testing"

	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/record"
)

// No note may cause a panic, or excuse records that may have been updates.
func FuzzEphemeralNote(f *testing.F) {
	for _, note := range []string{"", "7 0 20 1", "7 20 0 18446744073709551615", "8 0 20 1", "-1 x", "7 0x0 2_0 1 more"} {
		f.Add(note)
	}
	f.Fuzz(func(t *testing.T, note string) {
		ephemeral := record.New(record.Ephemeral, record.Update{Topic: "a", Ephemeral: true}, note)
		ephemeral.Seq = 21
		updates := &record.Entry{Kind: record.Missed, Seq: 10, Span: 9, Class: record.UpdateClass}
		presence := &record.Entry{Kind: record.Missed, Seq: 20, Span: 9, Class: record.PresenceClass}
		excuseMissed([]*record.Entry{updates, presence, ephemeral}, position.Extent{Epoch: 7, Head: 21})
		if updates.Kind != record.Missed || ephemeral.Kind != record.Ephemeral {
			t.Errorf("the kinds became %v and %v", updates.Kind, ephemeral.Kind)
		}
		if presence.Kind == record.Skipped && !strings.ContainsAny(note, "0123456789") {
			t.Error("a note with no numbers excused a loss")
		}
	})
}

// Each byte of the script is a record, which may start a new commit and may be dropped. The writer of a commit may be behind.
// However that goes, the notes must never excuse the loss of a presence event.
func FuzzNotesNeverExcuseAPresenceEvent(f *testing.F) {
	const (
		isEvent = 1 << iota
		isDropped
		startsCommit
		lagShift = iota // the remaining bits say how many records the writer is behind
	)
	f.Add([]byte{isDropped, isDropped, 0})
	f.Add([]byte{isDropped, isEvent | isDropped, isDropped, 0})
	f.Add([]byte{isDropped, isEvent | isDropped | startsCommit, startsCommit | 1<<lagShift, isDropped, startsCommit})
	f.Fuzz(func(t *testing.T, script []byte) {
		isEventIn := func(steps []byte) bool {
			return slices.ContainsFunc(steps, func(b byte) bool { return b&isEvent != 0 })
		}
		var stored []Record
		for start := 0; start < len(script); start = len(stored) {
			end := start + 1
			for end < len(script) && script[end]&startsCommit == 0 {
				end++
			}
			writer := new(Journal)
			writer.followed.Epoch = 1
			for i, step := range script[:max(start-int(script[start]>>lagShift), 0)] {
				writer.followed.Head = uint64(i + 1)
				if step&isEvent != 0 {
					writer.lastPresenceEvent = writer.followed.Head
				}
			}
			entries, records := make([]*record.Entry, end-start), make([]Record, end-start)
			for i, step := range script[start:end] {
				entries[i] = record.New(record.PresenceEvent, record.Update{Topic: "a", Ephemeral: step&isEvent == 0}, "")
				records[i] = Record{Seq: uint64(start + i + 1), Data: entries[i].Raw, Presence: true}
			}
			writer.addNotes(entries, records)
			stored = append(stored, records...)
		}

		head := uint64(len(script))
		page := Page{Through: head, Extent: position.Extent{Epoch: 1, Head: head, DroppedPresence: head}}
		page.Records = slices.DeleteFunc(stored, func(r Record) bool { return script[r.Seq-1]&isDropped != 0 })
		entries := new(Journal).Entries(page)
		excuseMissed(entries, page.Extent)
		for _, e := range entries {
			if e.Kind == record.Skipped && isEventIn(script[e.FirstSeq()-1:e.Seq]) {
				t.Errorf("records %d to %d were excused", e.FirstSeq(), e.Seq)
			}
		}
	})
}
