// Package shared holds what the durable stores have in common.
package shared

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"regexp"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/core/memstore"
)

// MaxAncestors is how many past epochs a log remembers.
const MaxAncestors = 16

// NewEpoch returns a random epoch that fits a signed 64-bit column.
func NewEpoch() uint64 { return rand.Uint64()>>1 | 1 }

// Settings are the options of every store.
type Settings struct {
	Name      string
	Retention mercure.Retention
	// RetentionGiven is set by Complete. If it is false, Retention has the defaults, which apply only
	// to a log that has no retention saved.
	RetentionGiven bool
}

var validName = regexp.MustCompile(`^[A-Za-z0-9_.-]{1,64}$`)

// Complete checks the settings and fills in defaults. Afterwards no count or
// size is negative, and an age of zero means no limit.
func (s *Settings) Complete() error {
	const unlimited = 1<<31 - 1
	s.Name = cmp.Or(s.Name, "default")
	if !validName.MatchString(s.Name) {
		return fmt.Errorf(`the name %q must be at most 64 letters, digits, "_", "." and "-"`, s.Name)
	}
	s.RetentionGiven = s.Retention != mercure.Retention{}
	r := &s.Retention
	r.Count = cmp.Or(r.Count, 100_000)
	if r.Count < 0 {
		r.Count = unlimited
	}
	r.Bytes = cmp.Or(r.Bytes, 256<<20)
	if r.Bytes < 0 {
		r.Bytes = unlimited << 20
	}
	r.Values, r.ValueBytes = cmp.Or(r.Values, memstore.DefaultValues), cmp.Or(r.ValueBytes, memstore.DefaultValueBytes)
	if r.Values < 0 {
		r.Values = unlimited
	}
	if r.ValueBytes < 0 {
		r.ValueBytes = unlimited << 20
	}
	r.Age = max(r.Age, 0)
	return nil
}

// One call drops at most this much more than it appends, however much has expired, so
// that it never blocks the server for long. Later calls drop the rest. The Redis script and the
// PostgreSQL functions have the same numbers, and the same MaxAncestors.
const (
	TrimRecords = 1000
	TrimBytes   = 8 << 20
)

// MaxAgeMillis returns the retention's age in milliseconds, rounded up.
func (s *Settings) MaxAgeMillis() int64 {
	millis := s.Retention.Age.Milliseconds()
	if s.Retention.Age%time.Millisecond != 0 {
		millis++
	}
	return millis
}

// ValueChange encodes what a record does to the current values: "+" and the key if it sets
// a value, "-" and the key if it removes one, and otherwise the empty string.
func ValueChange(r mercure.Record) string {
	switch {
	case r.Key == "":
		return ""
	case r.Remove:
		return "-" + r.Key
	}
	return "+" + r.Key
}
