package jose

import (
	"crypto/hmac"
	"crypto/sha256"
	"crypto/sha512"
	"hash"
	"sync"
)

// A mac checks signatures made with one secret. It reuses its hashes, since keying
// one costs more than hashing a token does.
type mac struct {
	hashes  sync.Pool // holds keyed hash.Hash values, which are reset before they are put back
	newHash func() hash.Hash
}

// newMAC takes HS256, HS384 or HS512.
func newMAC(algorithm string, secret []byte) *mac {
	digest := sha256.New
	switch algorithm {
	case "HS384":
		digest = sha512.New384
	case "HS512":
		digest = sha512.New
	}
	return &mac{newHash: func() hash.Hash { return hmac.New(digest, secret) }}
}

func (m *mac) verify(input, signature []byte) bool {
	h, ok := m.hashes.Get().(hash.Hash)
	if !ok {
		h = m.newHash()
	}
	defer m.hashes.Put(h)
	defer h.Reset()
	h.Write(input)
	return hmac.Equal(h.Sum(nil), signature)
}
