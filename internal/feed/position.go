package feed

import (
	"encoding/base64"
	"encoding/binary"
	"strings"
)

// CursorPrefix starts every cursor, of this format and of any later one.
// Publishers cannot use it for an id.
const CursorPrefix = "_mc"

const cursorV1 = CursorPrefix + "1."

// The cursors that ask for all that is kept, in draft -05 and after it.
const (
	Earliest05 = "-1"
	Earliest   = "earliest"
)

// IsEarliest reports whether the cursor asks for all that is kept.
func IsEarliest(cursor string) bool { return cursor == Earliest05 || cursor == Earliest }

// A Position is the place just after a record.
type Position struct{ Epoch, Seq uint64 }

// Cursor returns the position as a client sees it.
func (p Position) Cursor() string {
	var b [16]byte
	binary.BigEndian.PutUint64(b[:8], p.Epoch)
	binary.BigEndian.PutUint64(b[8:], p.Seq^p.Epoch)
	return cursorV1 + base64.RawURLEncoding.EncodeToString(b[:])
}

func parseCursor(cursor string) (Position, bool) {
	text, _ := strings.CutPrefix(cursor, cursorV1)
	b, err := base64.RawURLEncoding.DecodeString(text)
	if err != nil || len(b) != 16 {
		return Position{}, false
	}
	epoch := binary.BigEndian.Uint64(b[:8])
	p := Position{epoch, binary.BigEndian.Uint64(b[8:]) ^ epoch}
	return p, p.Cursor() == cursor
}

// Extent mirrors the root package's type, which documents it.
type Extent struct {
	Epoch, Head              uint64
	Dropped, DroppedPresence uint64
	Ancestors                map[uint64]uint64
}

func (x *Extent) position() Position { return Position{x.Epoch, x.Head} }

func (x *Extent) floors() floors { return floors{x.Dropped, x.DroppedPresence} }

// contains reports whether the log that led to p is the start of this one.
func (x *Extent) contains(p Position) bool {
	end, ok := x.Ancestors[p.Epoch]
	return p.Seq <= x.Head && (p.Epoch == x.Epoch || ok && p.Seq <= end)
}

// floors holds the newest dropped sequence number of each retention class.
type floors struct{ updates, presence uint64 }

func (f floors) of(presence bool) uint64 {
	if presence {
		return f.presence
	}
	return f.updates
}

func (f floors) merge(g floors) floors {
	return floors{max(f.updates, g.updates), max(f.presence, g.presence)}
}
