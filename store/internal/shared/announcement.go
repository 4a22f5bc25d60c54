package shared

import (
	"crypto/cipher"
	"crypto/rand"
	"crypto/sha1" //nolint:gosec // the MAC does not depend on resistance to collisions
	"crypto/sha256"
	"crypto/subtle"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"strconv"
	"strings"
	"sync"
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
	// SHA1 says that the server computes the MAC with SHA-1, and not with SHA-256.
	SHA1 bool
	// MaxBytes is the longest ciphertext that the store announces.
	MaxBytes int

	key atomic.Pointer[key] // nil until the secret is known
}

type key struct {
	secret string
	aead   cipher.AEAD

	mu               sync.Mutex
	encoded, decoded []byte // the buffers that decrypt reuses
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
	c.key.Store(&key{secret: secret, aead: aead})
}

// Encrypt returns the ciphertext of a commit's records. It returns "" if there are none, if they are too large,
// or if the secret is not known. The commit is then announced without them.
func (c *Codec) Encrypt(records []mercure.Record) string {
	k, size := c.key.Load(), 0
	for _, r := range records {
		if r.Data == "" {
			return "" // it would be read as padding
		}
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
	var fields [numFields]string
	fields[ciphertext] = text
	for i := range ciphertext {
		fields[i], fields[ciphertext], _ = strings.Cut(fields[ciphertext], " ")
	}
	number := func(field int) uint64 {
		n, _ := strconv.ParseUint(fields[field], 10, 63) // an unknown epoch only causes a read
		return n
	}
	if fields[head] == "" {
		return journal.Announcement{}
	}
	a := journal.Announcement{Extent: position.Extent{Epoch: number(epoch), Head: number(head)}}
	k := c.key.Load()
	if k == nil || fields[version] != announcementVersion || len(fields[ciphertext]) < nonceLength || len(fields[ciphertext]) > c.MaxBytes {
		return a
	}
	header := text[:len(text)-len(fields[mac])-len(fields[ciphertext])-2]
	if !c.hasMAC(fields[mac], k.secret, header, fields[ciphertext][:nonceLength], k.secret) {
		return a
	}
	a.Records = k.decrypt(fields[ciphertext], a.Extent.Head)
	if a.Records != nil {
		a.Extent.Dropped, a.Extent.DroppedPresence, a.Extent.Evicted = number(dropped), number(droppedPresence), number(evicted)
	}
	return a
}

// hasMAC reports whether mac is the hash of the parts, in hex. Every node does this for every commit, so it does not allocate.
func (c *Codec) hasMAC(mac string, parts ...string) bool {
	input, want := make([]byte, 0, 256), make([]byte, 0, 2*sha256.Size)
	for _, part := range parts {
		input = append(input, part...)
	}
	if c.SHA1 {
		sum := sha1.Sum(input) //nolint:gosec // as above
		want = hex.AppendEncode(want, sum[:])
	} else {
		sum := sha256.Sum256(input)
		want = hex.AppendEncode(want, sum[:])
	}
	return subtle.ConstantTimeCompare(want, append(input[:0], mac...)) == 1
}

// decrypt returns the records of a commit that ends at head, or nil if the ciphertext is not authentic.
func (k *key) decrypt(ciphertext string, head uint64) (records []journal.Record) {
	// A line break would be skipped in decoding, so that the nonce would not be the one that the MAC covers.
	if strings.ContainsAny(ciphertext[:nonceLength], "\r\n") {
		return nil
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	k.encoded = append(k.encoded[:0], ciphertext...)
	sealed, err := base64.RawStdEncoding.AppendDecode(k.decoded[:0], k.encoded)
	k.decoded = sealed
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
