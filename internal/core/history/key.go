package history

import (
	"hash/maphash"
	"math"

	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/match"
)

// A key is a hash under which records are indexed. Its lowest two bits say what kind of thing was
// hashed.
type key uint32

const (
	publicKey     key = iota // a match.Key of an update that is neither private nor targeted
	restrictedKey            // a match.Key or a target of a private or targeted update
	idKey                    // an update's id
	kindMask      key = 3

	// holeKey is the only key of every hole. No other record has it.
	holeKey key = math.MaxUint32
)

func (k key) kind() key { return k & kindMask }

// An accessClass is what a key reveals about who may read the records that are indexed under it.
type accessClass struct {
	restricted bool // the records are private or targeted
	// aliased is true if the records have alternates or targets, so a grant may cover them under a
	// different name from the one that the subscriber asked for.
	aliased bool
}

var accessClasses = [...]accessClass{{false, false}, {false, true}, {true, false}, {true, true}}

func accessClassOf(e *record.Entry) accessClass {
	return accessClass{restricted: e.Private || len(e.Targets) > 0, aliased: len(e.Topics) > 1 || len(e.Targets) > 0}
}

// An idHash is the hash of an update's id. Its lowest bit, generatedIDBit, is set if the hub
// generated the id, which is therefore unique. Zero means that there is no id.
type idHash uint64

const generatedIDBit idHash = 1

// sameID reports whether two hashes are equal, ignoring generatedIDBit.
func (id idHash) sameID(other idHash) bool { return id|generatedIDBit == other|generatedIDBit }

func (id idHash) key() key { return key(id>>32)&^kindMask | idKey }

// A hasher computes keys. Each has its own random seed, so nobody can choose topics that collide.
type hasher struct {
	seed maphash.Seed
	base *match.Base
}

func newHasher(base *match.Base) hasher { return hasher{maphash.MakeSeed(), base} }

func (h hasher) id(id string) idHash { return idHash(maphash.String(h.seed, id)) &^ generatedIDBit }

// topic returns the hash of a topic or topic prefix, to be passed to [accessClass.key].
func (h hasher) topic(k match.Key) uint64 { return maphash.Comparable(h.seed, k) }

// target returns the hash of a target, to be passed to [accessClass.key].
func (h hasher) target(name string) uint64 { return maphash.String(h.seed, name) }

// key turns the hash of a topic, prefix or target into its key for records of this access class.
func (c accessClass) key(hash uint64) key {
	if c.aliased {
		hash >>= 32
	}
	kind := publicKey
	if c.restricted {
		kind = restrictedKey
	}
	return key(hash)&^kindMask | kind
}
