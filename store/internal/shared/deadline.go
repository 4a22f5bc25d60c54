package shared

import (
	"sync/atomic"
	"time"
)

// A Deadline marks a period in which a store behaves differently. It is safe for concurrent use, and its zero
// value has passed.
type Deadline struct{ at atomic.Pointer[time.Time] }

// SetIn starts a period that ends after d.
func (p *Deadline) SetIn(d time.Duration) { p.at.Store(new(time.Now().Add(d))) }

// Passed reports whether the period is over.
func (p *Deadline) Passed() bool {
	at := p.at.Load()
	return at == nil || time.Now().After(*at)
}
