package interop

import (
	"encoding/json"
	"flag"
	"math/rand/v2"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/mercure/mercure/internal/codec/sse"
	"github.com/mercure/mercure/internal/core/position"
)

var parserRounds = flag.Int("parser-rounds", 2000, "how many random inputs each of the module's parsers gets")

// parserCases is the input of testdata/parsers.js.
type parserCases struct {
	Streams []streamCase `json:"streams"`
	Garbage [][][]byte   `json:"garbage"` // streams that must be read alike, however they are split
	Cursors []cursorCase `json:"cursors"`
	Sources []sourceCase `json:"sources"`
}

type streamCase struct {
	Chunks [][]byte      `json:"chunks"`
	Events []parsedEvent `json:"events"`
}

type parsedEvent struct {
	ID     string   `json:"id"`
	Type   string   `json:"type"`
	Data   string   `json:"data"`
	Topics []string `json:"topics"`
}

type cursorCase struct {
	First    string `json:"first"`
	Second   string `json:"second"`
	Distance *int   `json:"distance"` // nil if they cannot be compared
}

type sourceCase struct {
	Src    string   `json:"src"`
	Topics []string `json:"topics"`
	Cursor string   `json:"cursor"`
}

type parserInput struct{ *rand.Rand }

// line returns text that looks like the syntax of a stream or a URL, and has no line break.
func (r parserInput) line() string {
	pieces := []string{"a", " ", ":", ": ", "data: ", "id: ", "subs: ", "retry: ", "0,1", "é", "😀", "\ufeff", "\u2028", "\x00", "%", "%0A", "+", "&topic=", "#", "_mc1."}
	var text strings.Builder
	for range r.IntN(6) {
		text.WriteString(pieces[r.IntN(len(pieces))])
	}
	return text.String()
}

// split cuts bytes at random places, also inside a character.
func (r parserInput) split(b []byte) (chunks [][]byte) {
	for len(b) > 0 {
		n := min(r.IntN(40), len(b))
		chunks, b = append(chunks, b[:n]), b[n:]
	}
	return chunks
}

func (r parserInput) stream() (c streamCase) {
	wire := []byte(sse.Comment)
	for range 1 + r.IntN(3) {
		e := parsedEvent{r.line(), "t" + r.line(), r.line() + strings.Repeat("\n"+r.line(), r.IntN(3)), []string{r.line(), r.line()}}
		wire = sse.AppendTopics(wire, slices.Values(e.Topics))
		wire = sse.Event{ID: e.ID, Type: e.Type, Data: e.Data}.Append(wire)
		c.Events = append(c.Events, e)
	}
	c.Chunks = r.split(wire)
	return c
}

func (r parserInput) garbage() [][]byte {
	var wire []byte
	for range 8 {
		wire = append(wire, r.line()+"\n"...)
	}
	wire[r.IntN(len(wire))] = byte(r.Uint32())
	return r.split(wire)
}

func (r parserInput) cursors() cursorCase {
	second, distance := position.Position{Epoch: r.Uint64(), Seq: 1000 + r.Uint64N(1<<62)}, r.IntN(2001)-1000
	first := position.Position{Epoch: second.Epoch, Seq: second.Seq + uint64(distance)}
	c := cursorCase{First: first.Cursor(), Second: second.Cursor()}
	switch r.IntN(5) {
	case 0:
		first.Epoch++
		c.First = first.Cursor()
	case 1:
		first.SnapshotFrom = 1
		c.First = first.Cursor()
	case 2:
		c.First = c.First[:r.IntN(len(c.First))] + r.line() + "="
	default:
		c.Distance = &distance
	}
	return c
}

func (r parserInput) source() sourceCase {
	c := sourceCase{Topics: []string{r.line(), r.line()}, Cursor: r.line()}
	c.Src = "/hub?" + url.Values{"topic": c.Topics, "Last-Event-ID": {r.line()}}.Encode()
	return c
}

func TestTheModulesParsersReadWhatGoWrites(t *testing.T) {
	r := parserInput{rand.New(rand.NewPCG(1, 2))}
	var cases parserCases
	for range *parserRounds {
		cases.Streams = append(cases.Streams, r.stream())
		cases.Garbage = append(cases.Garbage, r.garbage())
		cases.Cursors = append(cases.Cursors, r.cursors())
		cases.Sources = append(cases.Sources, r.source())
	}
	file := filepath.Join(t.TempDir(), "cases.json")
	check(t, os.WriteFile(file, must(json.Marshal(cases)), 0o600))
	if got := run(t, "node", "parsers.js", file); got != "ok" {
		t.Error(got)
	}
}
