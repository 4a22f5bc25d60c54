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
	keyed  sync.Pool // of hash.Hash, each as it was when new
	newOne func() hash.Hash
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
	return &mac{newOne: func() hash.Hash { return hmac.New(digest, secret) }}
}

func (m *mac) verify(input, signature []byte) bool {
	h, ok := m.keyed.Get().(hash.Hash)
	if !ok {
		h = m.newOne()
	}
	defer m.keyed.Put(h)
	defer h.Reset()
	h.Write(input)
	return hmac.Equal(h.Sum(nil), signature)
}
