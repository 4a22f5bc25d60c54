package record

import (
	"reflect"
	"testing"
	"time"
)

var sample = Update{Topic: "t", Alternates: []string{"a"}, Data: "d\r\ne", Private: true, Targets: []string{"x"}, ID: "1", Type: "y", Retry: time.Second}

// Stores hold these bytes, so every later release must read them.
const format1 = "\x01\x01\x01\x80\x94\xeb\xdc\x03\x011\x01y\x01t\x04d\r\ne\x00\x01\x01a\x01\x01x"

func TestFormat1(t *testing.T) {
	e, err := Decode(format1)
	if err != nil || !reflect.DeepEqual(e.Update, sample) {
		t.Fatalf("decoded %+v, %v", e.Update, err)
	}
	if got := New(Published, sample, "").Raw; got != format1 {
		t.Errorf("encoded %q", got)
	}
	if got, want := string(e.Frame()), "event: y\nretry: 1000\nid: 1\ndata: d\ndata: e\n\n"; got != want {
		t.Errorf("frame %q, want %q", got, want)
	}
	for i := range format1 {
		if e, err := Decode(format1[:i]); err == nil || e.Kind != Unreadable {
			t.Errorf("the first %d bytes decoded", i)
		}
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(format1)
	f.Add(New(Revocation, Update{}, "ann").Raw)
	f.Fuzz(func(t *testing.T, raw string) {
		e, err := Decode(raw)
		if err != nil || e.ID == "" {
			return
		}
		again := New(e.Kind, e.Update, e.Note)
		if !reflect.DeepEqual(again.Update, e.Update) || again.Note != e.Note {
			t.Fatalf("%+v became %+v", e.Update, again.Update)
		}
	})
}
