package feed

import "testing"

// Clients and applications keep cursors, so every later release must read this one.
func TestCursorFormat1(t *testing.T) {
	const cursor = "_mc1.AAAAAAAAAAUAAAAAAAAABg"
	if p, ok := parseCursor(cursor); !ok || p != (Position{5, 3}) || p.Cursor() != cursor {
		t.Errorf("got %+v, %v", p, ok)
	}
}

func FuzzCursor(f *testing.F) {
	f.Add(Position{5, 3}.Cursor(), uint64(1), uint64(0))
	f.Fuzz(func(t *testing.T, text string, epoch, seq uint64) {
		if p, ok := parseCursor(Position{epoch, seq}.Cursor()); !ok || p != (Position{epoch, seq}) {
			t.Fatalf("a position came back as %+v", p)
		}
		if p, ok := parseCursor(text); ok && p.Cursor() != text {
			t.Fatalf("%q is a second spelling of %+v", text, p)
		}
	})
}
