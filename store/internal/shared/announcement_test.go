package shared

import (
	"crypto/sha256"
	"fmt"
	"reflect"
	"strings"
	"testing"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/core/journal"
)

func newCodec(secret string) *Codec {
	c := &Codec{MaxBytes: 1000}
	c.SetSecret(secret)
	return c
}

var (
	committed = []mercure.Record{{Data: "private"}, {Data: "\x00 \n", Presence: true}}
	decoded   = []journal.Record{{Seq: 8, Data: "private"}, {Seq: 9, Data: "\x00 \n", Presence: true}}
)

// announce does what a server does with a ciphertext.
func announce(header, ciphertext string) string {
	const secret = "secret"
	return fmt.Sprintf("%s %x %s", header, sha256.Sum256([]byte(secret+header+ciphertext[:nonceLength]+secret)), ciphertext)
}

func TestOnlyTheSecretOpensAnAnnouncement(t *testing.T) {
	text := announce("7 9 1 2 3 4", newCodec("secret").Encrypt(committed))
	a := newCodec("secret").Decode(text)
	if x := a.Extent; !reflect.DeepEqual(a.Records, decoded) || x.Epoch != 7 || x.Head != 9 || x.Dropped != 2 || x.DroppedPresence != 3 || x.Evicted != 4 {
		t.Errorf("got %+v", a)
	}
	for name, a := range map[string]journal.Announcement{
		"another secret":                newCodec("other").Decode(text),
		"no secret":                     newCodec("").Decode(text),
		"a writer with an older secret": newCodec("secret").Decode(announce("7 9 1 2 3 4", newCodec("older").Encrypt(committed))),
		"a later version":               newCodec("secret").Decode(announce("7 9 2 2 3 4", newCodec("secret").Encrypt(committed))),
		"an earlier release":            newCodec("secret").Decode("7 9"),
	} {
		if a.Records != nil || a.Extent.Epoch != 7 || a.Extent.Head != 9 || a.Extent.Dropped != 0 {
			t.Errorf("with %s, got %+v", name, a)
		}
	}
}

func TestACiphertextCannotBeMovedToAnotherPosition(t *testing.T) {
	c := newCodec("secret")
	first, second := c.Encrypt(committed), c.Encrypt(committed)
	if a := c.Decode(strings.Replace(announce("7 11 1 0 0 0", second), second, first, 1)); a.Records != nil {
		t.Errorf("got %+v", a)
	}
}

func TestCiphertextsKeepToTheLimit(t *testing.T) {
	c, longest := newCodec("secret"), 0
	for size := 1; size < 1000; size++ {
		longest = max(longest, len(c.Encrypt([]mercure.Record{{Data: strings.Repeat("x", size)}})))
	}
	if longest > c.MaxBytes || longest < c.MaxBytes*8/10 {
		t.Errorf("the longest has %d bytes", longest)
	}
}

func FuzzDecode(f *testing.F) {
	c := newCodec("secret")
	text := announce("7 9 1 2 3 4", c.Encrypt(committed))
	authentic := c.Decode(text)
	for i := range text {
		f.Add(i, 1, "5")
		f.Add(i, 0, "\n")
		f.Add(i, len(text), "")
	}
	f.Fuzz(func(t *testing.T, at, remove int, insert string) {
		at = min(max(at, 0), len(text))
		remove = min(max(remove, 0), len(text)-at)
		if a := c.Decode(text[:at] + insert + text[at+remove:]); a.Records != nil && !reflect.DeepEqual(a, authentic) {
			t.Errorf("a forgery passed: %+v", a)
		}
	})
}

func TestARecordWithNoDataIsNotAnnounced(t *testing.T) {
	c := Codec{MaxBytes: 1000}
	c.SetSecret("secret")
	if c.Encrypt([]mercure.Record{{Data: "a"}}) == "" || c.Encrypt([]mercure.Record{{Data: "a"}, {}}) != "" {
		t.Error("only a commit whose records all have data can be announced")
	}
}
