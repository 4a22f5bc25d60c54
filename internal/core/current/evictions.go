package current

import (
	"log/slog"
	"sync/atomic"
	"time"
)

// Evictions counts the values that were pushed out, and logs that once a minute at most.
type Evictions struct {
	Log    *slog.Logger
	count  atomic.Uint64
	logged time.Time // belongs to Add, whose calls come one at a time
}

// Add counts some more.
func (e *Evictions) Add(n int) {
	total := e.count.Add(uint64(n))
	if n > 0 && (e.logged.IsZero() || time.Since(e.logged) >= time.Minute) {
		e.logged = time.Now()
		e.Log.Warn("mercure: the oldest current values are being dropped; remove those that are not needed, or raise Retention.Values or Retention.ValueBytes", "total", total)
	}
}

// Count returns how many there have been.
func (e *Evictions) Count() uint64 { return e.count.Load() }
