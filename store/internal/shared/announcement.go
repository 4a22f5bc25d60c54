package shared

import (
	"crypto/cipher"
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"hash"
	"strconv"
	"strings"
	"sync/atomic"

	"golang.org/x/crypto/chacha20poly1305"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/core/journal"
	"github.com/mercure/mercure/internal/core/position"
)

// The right to listen on a store's channel, and to send on it, is separate from the right to its records. So
// the records in an announcement are encrypted, with a secret that is stored with the log.
//
// The writer encrypts them, but only the server knows their sequence numbers. It writes those in front, and
// binds them to the ciphertext with a MAC over them and its nonce. docs/formats.md has the format.

const (
	announcementVersion = "1"
	// nonceLength is how much of the ciphertext, in base64, is the nonce.
	nonceLength = chacha20poly1305.NonceSizeX / 3 * 4
	// padding hides the exact size of the records.
	padding = 64
)

// A Codec encrypts records for a store's announcements, and decodes announcements. It is safe for concurrent
// use, once its exported fields are set.
type Codec struct {
	// NewHash is the hash function that the server computes the MAC with.
	NewHash func() hash.Hash
	// MaxBytes is the longest ciphertext that the store announces.
	MaxBytes int

	key atomic.Pointer[key] // nil until the secret is known
}

type key struct {
	secret string
	aead   cipher.AEAD
}

// SetSecret takes the log's secret from a reply. It is empty if the log has none.
func (c *Codec) SetSecret(secret string) {
	if old := c.key.Load(); old != nil && old.secret == secret {
		return
	}
	derived := sha256.Sum256([]byte("mercure announcements " + secret))
	aead, err := chacha20poly1305.NewX(derived[:]) // it fails where only FIPS 140 algorithms are allowed
	if err != nil || secret == "" {
		c.key.Store(nil)
		return
	}
	c.key.Store(&key{secret, aead})
}

// Encrypt returns the ciphertext of a commit's records. It returns "" if there are none, if they are too large,
// or if the secret is not known. The commit is then announced without them.
func (c *Codec) Encrypt(records []mercure.Record) string {
	k, size := c.key.Load(), 0
	for _, r := range records {
		size += len(r.Data) + binary.MaxVarintLen32
	}
	capacity := chacha20poly1305.NonceSizeX + size + padding + chacha20poly1305.Overhead
	if k == nil || len(records) == 0 || base64.RawStdEncoding.EncodedLen(capacity) > c.MaxBytes {
		return ""
	}
	nonce := make([]byte, chacha20poly1305.NonceSizeX, capacity)
	_, _ = rand.Read(nonce) // it never fails
	plain := nonce[len(nonce):]
	for _, r := range records {
		header := uint64(len(r.Data)) << 1
		if r.Presence {
			header |= 1
		}
		plain = append(binary.AppendUvarint(plain, header), r.Data...)
	}
	plain = append(plain, make([]byte, padding-len(plain)%padding)...)
	return base64.RawStdEncoding.EncodeToString(k.aead.Seal(nonce, nonce, plain, nil))
}

// Decode reads an announcement, which anyone may have sent. It has records only if they are authentic.
func (c *Codec) Decode(text string) journal.Announcement {
	const (
		epoch = iota
		head
		version
		dropped
		droppedPresence
		evicted
		mac
		ciphertext
		numFields
	)
	fields := strings.SplitN(text, " ", numFields)
	number := func(field int) uint64 {
		n, _ := strconv.ParseUint(fields[field], 10, 63) // an unknown epoch only causes a read
		return n
	}
	if len(fields) <= head {
		return journal.Announcement{}
	}
	a := journal.Announcement{Extent: position.Extent{Epoch: number(epoch), Head: number(head)}}
	k := c.key.Load()
	if k == nil || len(fields) < numFields || fields[version] != announcementVersion || len(fields[ciphertext]) < nonceLength {
		return a
	}
	header := text[:len(text)-len(fields[mac])-len(fields[ciphertext])-2]
	want := c.hash(k.secret + c.hash(k.secret+header+fields[ciphertext][:nonceLength]))
	if subtle.ConstantTimeCompare([]byte(want), []byte(fields[mac])) != 1 {
		return a
	}
	a.Records = k.decrypt(fields[ciphertext], a.Extent.Head)
	if a.Records != nil {
		a.Extent.Dropped, a.Extent.DroppedPresence, a.Extent.Evicted = number(dropped), number(droppedPresence), number(evicted)
	}
	return a
}

func (c *Codec) hash(text string) string {
	h := c.NewHash()
	h.Write([]byte(text))
	return hex.EncodeToString(h.Sum(nil))
}

// decrypt returns the records of a commit that ends at head, or nil if the ciphertext is not authentic.
func (k *key) decrypt(ciphertext string, head uint64) (records []journal.Record) {
	// A line break would be skipped in decoding, so that the nonce would not be the one that the MAC covers.
	if strings.ContainsAny(ciphertext[:nonceLength], "\r\n") {
		return nil
	}
	sealed, err := base64.RawStdEncoding.DecodeString(ciphertext)
	if err != nil {
		return nil
	}
	nonce, sealed := sealed[:chacha20poly1305.NonceSizeX], sealed[chacha20poly1305.NonceSizeX:]
	plain, err := k.aead.Open(sealed[:0], nonce, sealed, nil)
	if err != nil {
		return nil
	}
	for {
		header, n := binary.Uvarint(plain)
		size := header >> 1
		if n <= 0 || size > uint64(len(plain)-n) || uint64(len(records)) > head {
			return nil
		}
		if size == 0 { // the padding
			break
		}
		records = append(records, journal.Record{Data: string(plain[n:][:size]), Presence: header&1 != 0})
		plain = plain[n:][size:]
	}
	for i := range records {
		records[i].Seq = head - uint64(len(records)-1-i)
	}
	return records
}
