package position

import "testing"

// Clients and applications keep cursors, so every later release must read this one.
func TestCursorFormat1(t *testing.T) {
	const cursor = "_mc1.AAAAAAAAAAUAAAAAAAAABg"
	if p, ok := Parse(cursor); !ok || p != (Position{Epoch: 5, Seq: 3}) || p.Cursor() != cursor {
		t.Errorf("got %+v, %v", p, ok)
	}
}

func TestCursorFormat2(t *testing.T) {
	const cursor = "_mc2.AAAAAAAAAAUAAAAAAAAABgAAAAAAAAAH"
	if p, ok := Parse(cursor); !ok || p != (Position{Epoch: 5, Seq: 3, SnapshotFrom: 2}) || p.Cursor() != cursor {
		t.Errorf("got %+v, %v", p, ok)
	}
}

func FuzzCursor(f *testing.F) {
	f.Add(Position{Epoch: 5, Seq: 3}.Cursor(), uint64(1), uint64(0))
	f.Fuzz(func(t *testing.T, text string, epoch, seq uint64) {
		if p, ok := Parse(Position{Epoch: epoch, Seq: seq}.Cursor()); !ok || p != (Position{Epoch: epoch, Seq: seq}) {
			t.Fatalf("a position came back as %+v", p)
		}
		if p, ok := Parse(text); ok && p.Cursor() != text {
			t.Fatalf("%q is a second spelling of %+v", text, p)
		}
	})
}

func TestWhichLogsContinueWhich(t *testing.T) {
	log := Extent{Epoch: 3, Head: 20, Ancestors: map[uint64]uint64{1: 10}}
	for _, c := range []struct {
		name    string
		earlier Extent
		want    bool
	}{
		{"itself, earlier", Extent{Epoch: 3, Head: 15}, true},
		{"itself, later", Extent{Epoch: 3, Head: 21}, false},
		{"what survived of an ancestor", Extent{Epoch: 1, Head: 10}, true},
		{"a lost tail", Extent{Epoch: 1, Head: 11}, false},
		{"a lost epoch", Extent{Epoch: 2, Head: 11, Ancestors: map[uint64]uint64{1: 10}}, false},
		{"a lost epoch with no records", Extent{Epoch: 2, Head: 10, Ancestors: map[uint64]uint64{1: 10}}, true},
		{"another log", Extent{Epoch: 9}, false},
	} {
		if got := log.Continues(c.earlier); got != c.want {
			t.Errorf("%s: got %v", c.name, got)
		}
	}
}
