package sse

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
	"testing/iotest"
	"unicode/utf8"
)

func readAll(in io.Reader) (events string, err error) {
	for r := NewReader(in, 100); ; {
		e, err := r.Next()
		if err != nil {
			return events + fmt.Sprintf("last %q retry %v", r.LastID, r.Retry), err
		}
		events += fmt.Sprintf("%q %q %q; ", e.ID, e.Type, e.Data)
	}
}

const sample = "\ufeffdata:a\r\ndata:  b\rdata\n\n" + ": comment\nid: 1\nevent: lost\n\n" + "Data: x\n\ufeffdata: x\ndata: \xff\r\r" +
	"id: \x00\nevent:t\nretry: 1s\nretry: 20\ndata:\r\n\r\n" + "id\ndata: c\n\n" + "id: 2\n\n" + "id: 3\ndata: cut\n"

func TestReaderFollowsTheStandardWhereverChunksEnd(t *testing.T) {
	const want = `"" "" "a\n b\n"; "1" "" "` + "\ufffd" + `"; "1" "t" ""; "" "" "c"; last "2" retry 20ms`
	for i := range len(sample) {
		if got, err := readAll(io.MultiReader(strings.NewReader(sample[:i]), strings.NewReader(sample[i:]))); got != want || !errors.Is(err, io.EOF) {
			t.Fatalf("split at %d: %s, %v", i, got, err)
		}
	}
}

func TestReaderLimit(t *testing.T) {
	for stream, want := range map[string]error{
		"data: " + strings.Repeat("x", 100) + "\n\n": io.EOF,
		"data: " + strings.Repeat("x", 101) + "\n\n": ErrTooLarge,
		strings.Repeat("data\n", 102):                ErrTooLarge,
		strings.Repeat(":", 200):                     ErrTooLarge,
		strings.Repeat(":\n", 200):                   io.EOF,
	} {
		if _, err := readAll(strings.NewReader(stream)); !errors.Is(err, want) {
			t.Errorf("%.20q gave %v, want %v", stream, err, want)
		}
	}
}

func FuzzReader(f *testing.F) {
	f.Add(sample)
	f.Fuzz(func(t *testing.T, text string) {
		whole, _ := readAll(strings.NewReader(text))
		if bytewise, _ := readAll(iotest.OneByteReader(strings.NewReader(text))); whole != bytewise {
			t.Fatalf("at once: %s\nbyte by byte: %s", whole, bytewise)
		}
		// As data, the text comes back as data and nothing else.
		e, err := NewReader(strings.NewReader(string(Event{ID: "1", Data: text}.Append(nil))), 3*len(text)+1).Next()
		if want := strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(text); err != nil || e.ID != "1" || e.Type != "" || utf8.ValidString(text) && e.Data != want {
			t.Fatalf("got %+v, %v", e, err)
		}
	})
}
