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

// Kind says what a record is for. The values are stored. A hub passes over a
// kind that it does not know.
type Kind byte

// The kinds of record.
const (
	Published     Kind = 1 // an application's update
	Revocation    Kind = 2 // Note is the subject
	PresenceEvent Kind = 3 // an update, and a Note for the roster
	PresenceNote  Kind = 4 // a Note for the roster
	Loss          Kind = 5 // the store lost records before this one

	// These two are never stored.
	Missed     Kind = 0xfe // stands for records, up to Seq, that were dropped before this node read them
	Unreadable Kind = 0xff // stands for a record that failed to decode
)

// A RetentionClass is a class of records that a store retains apart, and drops oldest first.
type RetentionClass uint8

// The lanes.
const (
	UpdateClass RetentionClass = iota // also revocations and losses
	PresenceClass
	NumClasses // how many there are
)

const (
	flagPrivate = 1 << iota
	flagGeneratedID
	flagRetain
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
}

// An Entry is a decoded record. Once it is in the log it is shared and does
// not change.
type Entry struct {
	Update
	Seq         uint64
	Kind        Kind
	Class       RetentionClass
	GeneratedID bool // the hub chose the id, so it is unique
	Note        string
	Raw         string        // the stored form, which the other strings point into
	Topics      []match.Topic // the canonical topic, then the alternates
	ReceivedAt  time.Time     // when this node got it, if anyone is timing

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
	if u.ID == "" && visible(kind) {
		u.ID, flags = NewID(), flags|flagGeneratedID
	}
	var w encoder
	w.Grow(24 + len(u.ID) + len(u.Type) + len(u.Topic) + len(u.Data) + len(note))
	w.Write([]byte{version, byte(kind), flags})
	w.number(uint64(u.Retry))
	w.texts(u.ID, u.Type, u.Topic, u.Data, note)
	for _, list := range [][]string{u.Alternates, u.Targets} {
		w.number(uint64(len(list)))
		w.texts(list...)
	}
	e, _ := Decode(w.String()) // it was just encoded
	return e
}

type encoder struct{ strings.Builder }

func (w *encoder) number(n uint64) {
	var buffer [binary.MaxVarintLen64]byte
	w.Write(binary.AppendUvarint(buffer[:0], n))
}

func (w *encoder) texts(all ...string) {
	for _, s := range all {
		w.number(uint64(len(s)))
		w.WriteString(s)
	}
}

// Decode reads a stored record. With an error, the entry is Unreadable.
func Decode(raw string) (*Entry, error) {
	e := new(Entry)
	return e, e.Load(raw)
}

// Load is Decode into an entry that nobody else has, whose memory it uses again.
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
	e.Kind, e.GeneratedID, e.Raw = Kind(raw[1]), raw[2]&flagGeneratedID != 0, raw
	e.Private, e.Retry = raw[2]&flagPrivate != 0, time.Duration(d.number())
	e.Retain = raw[2]&flagRetain != 0 && e.Kind == Published
	e.ID, e.Type, e.Topic, e.Data, e.Note = d.text(), d.text(), d.text(), d.text(), d.text()
	e.Alternates, e.Targets = d.list(), d.list()
	if d.failed || d.rest != "" {
		*e = Entry{Kind: Unreadable}
		return errors.New("the record is corrupt")
	}
	if e.Kind == PresenceEvent || e.Kind == PresenceNote {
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

func (d *decoder) number() uint64 {
	n, size := binary.Uvarint([]byte(d.rest[:min(len(d.rest), binary.MaxVarintLen64)]))
	if size <= 0 {
		d.failed = true
		return 0
	}
	d.rest = d.rest[size:]
	return n
}

// length reads a count of things that each take at least a byte.
func (d *decoder) length() int {
	n := d.number()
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

func visible(k Kind) bool { return k == Published || k == PresenceEvent }

// IsUpdate reports whether the entry is an update that subscribers can get.
func (e *Entry) IsUpdate() bool { return visible(e.Kind) }

// SetsValue reports whether the entry gives its topic a current value. Any other retained
// update removes that.
func (e *Entry) SetsValue() bool { return e.Retain && e.Data != "" }

// Key returns what a store keeps a retained update's topic under, or "" for any other.
func (e *Entry) Key() string {
	if !e.Retain {
		return ""
	}
	sum := sha256.Sum256([]byte(e.Topic))
	return hex.EncodeToString(sum[:16])
}

// IsPresence reports whether the entry is retained apart from updates.
func (e *Entry) IsPresence() bool { return e.Class == PresenceClass }

// IsHole reports whether the entry stands for records of its lane whose topics
// nobody knows.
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
