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
}

var validName = regexp.MustCompile(`^[A-Za-z0-9_.-]{1,64}$`)

// Complete checks the settings and fills in defaults. Afterwards no count or
// size is negative, and an age of zero means none.
func (s *Settings) Complete() error {
	const unlimited = 1<<31 - 1
	if s.Name = cmp.Or(s.Name, "default"); !validName.MatchString(s.Name) {
		return fmt.Errorf(`the name %q must be at most 64 letters, digits, "_", "." and "-"`, s.Name)
	}
	r := &s.Retention
	if r.Count = cmp.Or(r.Count, 100_000); r.Count < 0 {
		r.Count = unlimited
	}
	if r.Bytes = cmp.Or(r.Bytes, 256<<20); r.Bytes < 0 {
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

// One call drops at most this much beyond what it appends, however much is due, so
// that it never holds the server up. The rest goes in the calls that follow.
const (
	TrimRecords = 1000
	TrimBytes   = 8 << 20
)

// MaxAge returns the retention's age in milliseconds, rounded up.
func (s *Settings) MaxAge() int64 { return (s.Retention.Age + time.Millisecond - 1).Milliseconds() }

// ValueChange returns what a record does to the current values: nothing, or "+" to set
// or "-" to remove, and then the key.
func ValueChange(r mercure.Record) string {
	switch {
	case r.Key == "":
		return ""
	case r.Remove:
		return "-" + r.Key
	}
	return "+" + r.Key
}
