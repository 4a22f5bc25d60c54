package endpoint

import (
	"maps"
	"sync"
	"time"
)

// A RateLimiter keeps, for each recent client, the time at which its allowance is
// whole again (the generic cell rate algorithm).
type RateLimiter struct {
	interval, burst time.Duration

	mu      sync.Mutex
	whole   map[string]time.Time
	sweepAt int
}

// NewRateLimiter returns a limiter of perSecond actions, of which burst may come at once.
func NewRateLimiter(perSecond, burst float64) *RateLimiter {
	const year = float64(365 * 24 * time.Hour)
	interval := min(float64(time.Second)/perSecond, year)
	return &RateLimiter{interval: time.Duration(interval), burst: time.Duration(min(interval*min(burst, 1e12), 100*year)), whole: map[string]time.Time{}}
}

// Take uses one action, or returns how long the client has to wait.
func (l *RateLimiter) Take(client string) time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	if len(l.whole) > l.sweepAt {
		maps.DeleteFunc(l.whole, func(_ string, t time.Time) bool { return t.Before(now) })
		l.sweepAt = 2*len(l.whole) + 64
	}
	used := max(l.whole[client].Sub(now), 0) + l.interval
	if used > l.burst {
		return used - l.burst
	}
	l.whole[client] = now.Add(used)
	return 0
}
