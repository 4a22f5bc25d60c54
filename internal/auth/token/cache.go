package token

import (
	"strings"
	"sync"
	"time"
)

// The cache holds this much token text at most.
const cacheBytes = 256 << 10

// cache remembers verified tokens, until they expire or the keys change.
type cache struct {
	mu      sync.Mutex
	rights  map[string]*Rights // by token text
	bytes   int                // the total length of the cached tokens
	version time.Time
}

func (c *cache) get(text string, version time.Time) *Rights {
	c.mu.Lock()
	defer c.mu.Unlock()
	r := c.rights[text]
	if r == nil || !c.version.Equal(version) || !r.Expires.IsZero() && !time.Now().Before(r.Expires) {
		return nil
	}
	return r
}

func (c *cache) put(text string, version time.Time, r *Rights) {
	c.mu.Lock()
	defer c.mu.Unlock()
	// Emptying the cache costs each busy publisher one more verification, and needs no bookkeeping.
	if c.rights == nil || !c.version.Equal(version) || c.bytes+len(text) > cacheBytes {
		c.rights, c.bytes, c.version = map[string]*Rights{}, 0, version
	}
	c.rights[strings.Clone(text)] = r
	c.bytes += len(text)
}
