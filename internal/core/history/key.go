package history

import (
	"hash/maphash"
	"math"
	"math/bits"

	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/match"
)

// A Key is a hash under which records are indexed. Its lowest two bits say what kind of thing was
// hashed.
type Key uint32

const (
	publicKey     Key = iota // a match.Key of an update that is neither private nor targeted
	restrictedKey            // a match.Key or a target of a private or targeted update
	idKey                    // an update's id, or one half of retainedKeys
	kindMask      Key = 3

	// holeKey is the only key of every hole. No other record has it.
	holeKey Key = math.MaxUint32
)

func (k Key) kind() Key { return k & kindMask }

// A keyClass is what a key says about the updates that are indexed under it, besides their topic.
type keyClass struct {
	restricted bool // they are private or targeted
	// aliased is true if they have alternates or targets, so a grant may cover them under a
	// different name from the one that the subscriber asked for.
	aliased bool
	// setsValue is true if they set current values. A subscriber can get those elsewhere after the
	// store has dropped them.
	setsValue bool
}

var (
	keyClasses = [...]keyClass{
		{}, {aliased: true}, {restricted: true}, {restricted: true, aliased: true},
		{setsValue: true}, {setsValue: true, aliased: true},
		{setsValue: true, restricted: true}, {setsValue: true, restricted: true, aliased: true},
	}
	valueKeyClasses = keyClasses[len(keyClasses)/2:]
)

func keyClassOf(e *record.Entry) keyClass {
	return keyClass{
		restricted: e.Private || len(e.Targets) > 0,
		aliased:    len(e.Topics) > 1 || len(e.Targets) > 0,
		setsValue:  e.SetsValue(),
	}
}

// An idHash is the hash of an update's id. Its lowest bit, generatedIDBit, is set if the hub
// generated the id, which is therefore unique. Zero means that there is no id.
type idHash uint64

const generatedIDBit idHash = 1

// sameID reports whether two hashes are equal, ignoring generatedIDBit.
func (id idHash) sameID(other idHash) bool { return id|generatedIDBit == other|generatedIDBit }

func (id idHash) key() Key { return Key(id>>32)&^kindMask | idKey }

// A hasher computes keys. Each has its own random seed, so nobody can choose topics that collide.
type hasher struct {
	seed maphash.Seed
	base *match.Base
}

func newHasher(base *match.Base) hasher { return hasher{maphash.MakeSeed(), base} }

func (h hasher) id(id string) idHash { return idHash(maphash.String(h.seed, id)) &^ generatedIDBit }

// topic returns the hash of a topic or topic prefix, to be passed to [keyClass.key].
func (h hasher) topic(k match.Key) uint64 { return maphash.Comparable(h.seed, k) }

// target returns the hash of a target, to be passed to [keyClass.key].
func (h hasher) target(name string) uint64 { return maphash.String(h.seed, name) }

// key turns the hash of a topic, prefix or target into its key for records of this class.
func (c keyClass) key(hash uint64) Key {
	if c.setsValue {
		hash = bits.RotateLeft64(hash, 16)
	}
	if c.aliased {
		hash >>= 32
	}
	kind := publicKey
	if c.restricted {
		kind = restrictedKey
	}
	return Key(hash)&^kindMask | kind
}

// appendUpdateKeys appends the keys of an update's topics, their prefixes and its targets.
func (h hasher) appendUpdateKeys(keys []Key, e *record.Entry) []Key {
	var buffer [match.MaxTopicKeys]match.Key
	c := keyClassOf(e)
	keys = append(keys, c.key(h.topic(match.Key{})))
	for i := range e.Topics {
		for _, k := range h.base.AppendKeys(buffer[:0], &e.Topics[i]) {
			keys = append(keys, c.key(h.topic(k)))
		}
	}
	for _, target := range e.Targets {
		keys = append(keys, c.key(h.target(target)))
	}
	return keys
}

// retainedKeys returns the two further keys of a retained update. A record that has both is taken to
// have the topic without being read, so one key would not have enough bits.
func (h hasher) retainedKeys(topic string) [2]Key {
	hash := maphash.String(h.seed, topic)
	return [2]Key{Key(hash)&^kindMask | idKey, Key(hash>>32)&^kindMask | idKey}
}
