// Package record defines what the log holds, and how it is stored. The format
// is described in docs/formats.md.
package record

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/mercure/mercure/internal/codec/sse"
	"github.com/mercure/mercure/internal/match"
)

const version = 1

// MaxIDBytes is the longest id that every store can index.
const MaxIDBytes = 2048

// Kind says what a record is for. The values are stored. A hub ignores records of a kind that it
// does not know.
type Kind byte

// The kinds of record.
const (
	Published     Kind = 1 // an application's update
	Revocation    Kind = 2 // Note is the subject
	PresenceEvent Kind = 3 // an update, with a Note for the presence list
	PresenceNote  Kind = 4 // only a Note for the presence list
	Loss          Kind = 5 // the store lost records before this one
	Ephemeral     Kind = 6 // an application's update that is never replayed; the journal may add a Note

	// These are never stored.
	Skipped    Kind = 0xfd // like Missed, for records that are known to have been no updates but ephemeral ones
	Missed     Kind = 0xfe // stands for records, up to Seq, that were dropped before this node read them
	Unreadable Kind = 0xff // stands for a record that failed to decode
)

// A RetentionClass is a class of records that a store retains separately, and drops oldest first.
type RetentionClass uint8

// The retention classes.
const (
	UpdateClass   RetentionClass = iota // also revocations and losses
	PresenceClass                       // also ephemeral updates
	NumClasses                          // the number of classes
)

const (
	flagPrivate = 1 << iota
	flagGeneratedID
	flagRetain
	flagExternal
)

// Update mirrors the root package's type, so that one converts to the other.
type Update struct {
	Topic      string
	Alternates []string
	Data       string
	Private    bool
	Targets    []string
	ID, Type   string
	Retry      time.Duration
	Retain     bool
	// IdempotencyKey is not stored. The hub turns it into the ID.
	IdempotencyKey string
	Ephemeral      bool
}

// An Entry is a decoded record. Once it is in the log it is shared and does
// not change.
type Entry struct {
	Update
	Seq         uint64
	Span        uint64 // how many records before Seq a Missed or Skipped entry also stands for
	Kind        Kind
	Class       RetentionClass
	GeneratedID bool          // the hub chose the id, so it is unique
	External    bool          // it was published from SQL, and so no hub has validated it
	Note        string        // data for the hub itself, whose meaning depends on Kind
	Raw         string        // the stored form, which the other strings point into
	Topics      []match.Topic // the canonical topic, then the alternates
	ReceivedAt  time.Time     // when this node received it; zero unless deliveries are timed

	once  sync.Once
	frame []byte
}

// NewID returns an unguessable, unique IRI.
func NewID() string {
	return "urn:ulid:" + ulid.MustNew(ulid.Now(), rand.Reader).String()
}

// New encodes a record. The entry shares no memory with the arguments.
func New(kind Kind, u Update, note string) *Entry {
	var flags byte
	if u.Private {
		flags |= flagPrivate
	}
	if u.Retain {
		flags |= flagRetain
	}
	if u.Ephemeral {
		kind = Ephemeral // and the journal makes its id
	} else if u.ID == "" && isUpdateKind(kind) {
		u.ID = NewID()
		flags |= flagGeneratedID
	}
	var w encoder
	w.Grow(24 + len(u.ID) + len(u.Type) + len(u.Topic) + len(u.Data) + len(note))
	w.Write([]byte{version, byte(kind), flags})
	w.uvarint(uint64(u.Retry))
	w.texts(u.ID, u.Type, u.Topic, u.Data, note)
	for _, list := range [][]string{u.Alternates, u.Targets} {
		w.uvarint(uint64(len(list)))
		w.texts(list...)
	}
	e, _ := Decode(w.String()) // it was just encoded
	return e
}

type encoder struct{ strings.Builder }

func (w *encoder) uvarint(n uint64) {
	var buffer [binary.MaxVarintLen64]byte
	w.Write(binary.AppendUvarint(buffer[:0], n))
}

func (w *encoder) texts(all ...string) {
	for _, s := range all {
		w.uvarint(uint64(len(s)))
		w.WriteString(s)
	}
}

// Decode reads a stored record. With an error, the entry is Unreadable.
func Decode(raw string) (*Entry, error) {
	e := new(Entry)
	return e, e.Load(raw)
}

// IsUrgent reports whether an encoded record is a revocation or a loss, which must reach every node at once.
func IsUrgent(raw string) bool {
	return len(raw) > 1 && (Kind(raw[1]) == Revocation || Kind(raw[1]) == Loss)
}

// Load is like Decode, but reuses the memory of e, which must not be shared.
func (e *Entry) Load(raw string) error {
	topics := e.Topics[:0]
	*e = Entry{Kind: Unreadable}
	if len(raw) < 3 {
		return errors.New("the record is cut short")
	}
	if raw[0] != version {
		return fmt.Errorf("the record has format %d, and this release reads format %d", raw[0], version)
	}
	d := decoder{rest: raw[3:]}
	e.Kind = Kind(raw[1])
	e.GeneratedID = raw[2]&flagGeneratedID != 0
	e.External = raw[2]&flagExternal != 0
	e.Raw = raw
	e.Private = raw[2]&flagPrivate != 0
	e.Retry = time.Duration(d.uvarint())
	e.Retain = raw[2]&flagRetain != 0 && e.Kind == Published
	e.ID, e.Type, e.Topic, e.Data, e.Note = d.text(), d.text(), d.text(), d.text(), d.text()
	e.Alternates, e.Targets = d.list(), d.list()
	if d.failed || d.rest != "" {
		*e = Entry{Kind: Unreadable}
		return errors.New("the record is corrupt")
	}
	e.Ephemeral = e.Kind == Ephemeral
	if e.Kind == PresenceEvent || e.Kind == PresenceNote || e.Ephemeral {
		e.Class = PresenceClass
	}
	if e.IsUpdate() {
		topics = slices.Grow(topics, 1+len(e.Alternates))
		e.Topics = match.AppendTopics(match.AppendTopics(topics, e.Topic), e.Alternates...)
	}
	return nil
}

type decoder struct {
	rest   string
	failed bool
}

func (d *decoder) uvarint() uint64 {
	n, size := binary.Uvarint([]byte(d.rest[:min(len(d.rest), binary.MaxVarintLen64)]))
	if size <= 0 {
		d.failed = true
		return 0
	}
	d.rest = d.rest[size:]
	return n
}

// length reads a count of items that each take at least one byte.
func (d *decoder) length() int {
	n := d.uvarint()
	if n > uint64(len(d.rest)) {
		d.failed = true
		return 0
	}
	return int(n)
}

func (d *decoder) text() string {
	n := d.length()
	s := d.rest[:n]
	d.rest = d.rest[n:]
	return s
}

func (d *decoder) list() (list []string) {
	for n := d.length(); n > 0 && !d.failed; n-- {
		list = append(list, d.text())
	}
	return list
}

func isUpdateKind(k Kind) bool { return k == Published || k == PresenceEvent || k == Ephemeral }

// IsUpdate reports whether the entry is an update that subscribers can get.
func (e *Entry) IsUpdate() bool { return isUpdateKind(e.Kind) }

// SetsValue reports whether the entry gives its topic a current value. Any other retained update
// removes the topic's value.
func (e *Entry) SetsValue() bool { return e.Retain && e.Data != "" }

// Key returns the key under which a store keeps the current value of a retained update's topic. It
// returns "" if the entry is not a retained update.
func (e *Entry) Key() string {
	if !e.Retain {
		return ""
	}
	sum := sha256.Sum256([]byte(e.Topic))
	return hex.EncodeToString(sum[:16])
}

// FirstSeq returns the sequence number of the first record that the entry stands for.
func (e *Entry) FirstSeq() uint64 { return e.Seq - e.Span }

// IsPresence reports whether the entry is of the presence class, which is retained separately from
// ordinary updates.
func (e *Entry) IsPresence() bool { return e.Class == PresenceClass }

// IsHole reports whether the entry stands for records of its retention class whose topics are
// unknown.
func (e *Entry) IsHole() bool { return e.Kind == Loss || e.Kind == Missed || e.Kind == Unreadable }

// Frame returns the update as a server-sent event. It is encoded on first use,
// and all subscribers share the bytes.
func (e *Entry) Frame() []byte {
	e.once.Do(func() {
		event := sse.Event{ID: e.ID, Type: e.Type, Data: e.Data, Retry: e.Retry}
		e.frame = event.Append(make([]byte, 0, len(e.ID)+len(e.Type)+len(e.Data)+24))
	})
	return e.frame
}
