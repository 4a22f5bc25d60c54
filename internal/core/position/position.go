// Package position identifies positions in a log, and says whether a position is part of a given
// log.
package position

import (
	"encoding/base64"
	"encoding/binary"
	"strings"
)

// CursorPrefix starts every cursor, of this format and of any later one.
// Publishers cannot use it for an id.
const CursorPrefix = "_mc"

const (
	cursorV1 = CursorPrefix + "1."
	cursorV2 = CursorPrefix + "2." // used only if SnapshotFrom is set
)

// The cursors that ask for the whole history: Earliest05 in draft -05, and Earliest in later
// drafts.
const (
	Earliest05 = "-1"
	Earliest   = "earliest"
)

// IsEarliest reports whether the cursor asks for the whole history.
func IsEarliest(cursor string) bool { return cursor == Earliest05 || cursor == Earliest }

// IsID reports whether the value that a client resumes from is an update's id, rather than a
// cursor.
func IsID(cursor string) bool { return !IsEarliest(cursor) && !HoldsPosition(cursor) }

// EphemeralIDPrefix starts the id that the hub makes for an ephemeral update. The rest is a cursor, so that a client can
// resume from it when the update is long gone. Publishers cannot use it for an id.
const EphemeralIDPrefix = "urn:mercure:ephemeral:"

// HoldsPosition reports whether a text has the form of a cursor, or of an id that ends in one.
func HoldsPosition(text string) bool {
	return strings.HasPrefix(text, CursorPrefix) || strings.HasPrefix(text, EphemeralIDPrefix)
}

// A Position is the place just after a record.
type Position struct {
	Epoch, Seq uint64
	// SnapshotFrom is nonzero if a subscriber is partway through the current values. It has yet to
	// receive those with sequence numbers from SnapshotFrom up to Seq.
	SnapshotFrom uint64
}

// Cursor returns the position as a client sees it.
func (p Position) Cursor() string {
	b := binary.BigEndian.AppendUint64(make([]byte, 0, 24), p.Epoch)
	b = binary.BigEndian.AppendUint64(b, p.Seq^p.Epoch)
	if p.SnapshotFrom == 0 {
		return cursorV1 + base64.RawURLEncoding.EncodeToString(b)
	}
	b = binary.BigEndian.AppendUint64(b, p.SnapshotFrom^p.Epoch)
	return cursorV2 + base64.RawURLEncoding.EncodeToString(b)
}

// EphemeralID returns the id of an ephemeral update that the position is just after.
func (p Position) EphemeralID() string { return EphemeralIDPrefix + p.Cursor() }

// Parse is the inverse of [Position.Cursor] and of [Position.EphemeralID].
func Parse(cursor string) (Position, bool) {
	cursor = strings.TrimPrefix(cursor, EphemeralIDPrefix)
	_, text, _ := strings.Cut(cursor, ".")
	b, err := base64.RawURLEncoding.DecodeString(text)
	if err != nil || len(b) != 16 && len(b) != 24 {
		return Position{}, false
	}
	p := Position{Epoch: binary.BigEndian.Uint64(b)}
	p.Seq = binary.BigEndian.Uint64(b[8:]) ^ p.Epoch
	if len(b) == 24 {
		p.SnapshotFrom = binary.BigEndian.Uint64(b[16:]) ^ p.Epoch
	}
	return p, p.Cursor() == cursor
}

// Extent mirrors the root package's type, which documents it.
type Extent struct {
	Epoch, Head              uint64
	Dropped, DroppedPresence uint64
	Ancestors                map[uint64]uint64
	Evicted                  uint64
}

// End returns the position after the newest record.
func (x Extent) End() Position { return Position{Epoch: x.Epoch, Seq: x.Head} }

// Contains reports whether the log up to p is a prefix of this log.
func (x Extent) Contains(p Position) bool {
	if p.Seq > x.Head {
		return false
	}
	end, isAncestor := x.Ancestors[p.Epoch]
	return p.Epoch == x.Epoch || isAncestor && p.Seq <= end
}

// Continues reports whether the whole of an earlier log is a prefix of this log. That can be true
// even if the earlier log's epoch is unknown to this one, provided that nothing was written in that
// epoch.
func (x Extent) Continues(earlier Extent) bool {
	if x.Contains(earlier.End()) {
		return true
	}
	for epoch, end := range earlier.Ancestors {
		if end >= earlier.Head && x.Contains(Position{Epoch: epoch, Seq: earlier.Head}) {
			return true
		}
	}
	return false
}
