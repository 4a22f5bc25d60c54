package history

import (
	"hash/maphash"
	"math"

	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/match"
)

// A key is what records are filed under: a hash, whose lowest two bits say of what.
type key uint32

const (
	publicKey     key = iota // a match.Key, among updates for everyone
	restrictedKey            // a match.Key or a target, among the others
	idKey
	kindMask key = 3

	// holeKey is the one key of every hole, and of nothing else.
	holeKey key = math.MaxUint32
)

func (k key) kind() key { return k & kindMask }

// A class is as much as a key says of who may read its records.
type class struct {
	restricted bool // they are private or targeted
	// aliased says that they have alternates or targets, so that a grant may cover
	// them by another name than the one that was asked for.
	aliased bool
}

var classes = [...]class{{false, false}, {false, true}, {true, false}, {true, true}}

func classOf(e *record.Entry) class {
	return class{restricted: e.Private || len(e.Targets) > 0, aliased: len(e.Topics) > 1 || len(e.Targets) > 0}
}

// An idHash stands for an update's id. Its lowest bit says that the hub made the
// id, which is therefore unique. Zero is no id.
type idHash uint64

const minted idHash = 1

func (id idHash) is(other idHash) bool { return id|minted == other|minted }
func (id idHash) key() key             { return key(id>>32)&^kindMask | idKey }

// A hasher makes keys. Its seed is its own, so nobody can choose topics that collide.
type hasher struct {
	seed maphash.Seed
	base *match.Base
}

func newHasher(base *match.Base) hasher { return hasher{maphash.MakeSeed(), base} }

func (h hasher) id(id string) idHash { return idHash(maphash.String(h.seed, id)) &^ minted }

// topic returns a group's hash, for [class.key].
func (h hasher) topic(k match.Key) uint64 { return maphash.Comparable(h.seed, k) }

// target returns a target's hash, for [class.key].
func (h hasher) target(name string) uint64 { return maphash.String(h.seed, name) }

// key returns the key of a group or a target among the records of the class.
func (c class) key(hash uint64) key {
	if c.aliased {
		hash >>= 32
	}
	kind := publicKey
	if c.restricted {
		kind = restrictedKey
	}
	return key(hash)&^kindMask | kind
}
