package endpoint

import (
	"maps"
	"sync"
	"time"
)

// A RateLimiter keeps, for each recent client, the time at which its allowance is full again (the generic
// cell rate algorithm).
type RateLimiter struct {
	// interval is the time that it takes to regain one action, and burst the time to regain a full
	// allowance.
	interval, burst time.Duration

	mu         sync.Mutex
	refilledAt map[string]time.Time
	sweepAt    int // the size of refilledAt above which clients with a full allowance are removed
}

// NewRateLimiter returns a limiter that allows each client perSecond actions per second, of which burst
// may come at once.
func NewRateLimiter(perSecond, burst float64) *RateLimiter {
	const year = float64(365 * 24 * time.Hour)
	interval := min(float64(time.Second)/perSecond, year)
	return &RateLimiter{
		interval:   time.Duration(interval),
		burst:      time.Duration(min(interval*min(burst, 1e12), 100*year)),
		refilledAt: map[string]time.Time{},
	}
}

// Take uses one action of the client's allowance and returns zero, or returns how long the client has to
// wait.
func (l *RateLimiter) Take(client string) time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	if len(l.refilledAt) > l.sweepAt {
		maps.DeleteFunc(l.refilledAt, func(_ string, t time.Time) bool { return t.Before(now) })
		l.sweepAt = 2*len(l.refilledAt) + 64
	}
	used := max(l.refilledAt[client].Sub(now), 0) + l.interval
	if used > l.burst {
		return used - l.burst
	}
	l.refilledAt[client] = now.Add(used)
	return 0
}
