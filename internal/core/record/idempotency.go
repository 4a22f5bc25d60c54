package record

import (
	"crypto/sha256"
	"encoding/hex"
	"strings"
)

// KeyedIDPrefix starts the id of every update that has an idempotency key. Publishers cannot choose such an id.
const KeyedIDPrefix = "urn:mercure:key:"

// KeyedID returns the id of the updates with a topic and an idempotency key. mercure_publish in pgstore computes the same.
func KeyedID(topic, key string) string {
	topicSum := sha256.Sum256([]byte(topic))
	sum := sha256.Sum256(append(topicSum[:], key...))
	return KeyedIDPrefix + hex.EncodeToString(sum[:16])
}

// IsKeyed reports whether the entry's id is from an idempotency key.
func (e *Entry) IsKeyed() bool { return strings.HasPrefix(e.ID, KeyedIDPrefix) }
