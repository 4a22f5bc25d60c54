package stream

import (
	"math/rand/v2"
	"time"

	"github.com/mercure/mercure/internal/core/feed"
)

// never is a time that the clock does not reach.
const never = 100 * 365 * 24 * time.Hour

// endGrace is how long a stream that has to end may go on writing. It is long enough for a clean end, if
// the client is reading.
const endGrace = 250 * time.Millisecond

// lastUpdateTimeout replaces the write timeout once a stream has ended, unless it was revoked. A client that
// keeps reading gets the rest of the update that was being written, and a clean end.
const lastUpdateTimeout = time.Second

// limitLifetime ends the stream at 80 to 100 percent of the manager's Lifetime,
// unless it expires sooner.
func (s *Stream) limitLifetime() {
	lifetime := min(s.manager.Lifetime, never)
	if lifetime == 0 {
		return
	}
	if end := s.manager.now() + lifetime - rand.N(lifetime/5+1); end < s.deadline {
		s.deadline, s.deadlineReason = end, feed.Lifetime
	}
}

// Deadline returns when the stream will end at the latest, or the zero Time.
func (s *Stream) Deadline() time.Time {
	if s.deadlineReason == 0 {
		return time.Time{}
	}
	return s.manager.startTime.Add(s.deadline - 1)
}

// checkDeadline ends the stream if its deadline has passed, so that nothing is sent after an expiry even
// if the timer fires late.
func (s *Stream) checkDeadline(now time.Duration) {
	if now >= s.deadline {
		s.subscriber.End(s.deadlineReason)
	}
}

// resetTimer sets the stream's only timer. Writes never touch the timer: they record the time, which is
// checked when the timer fires. The caller holds s.mu.
func (s *Stream) resetTimer(now time.Duration) {
	m, next := s.manager, never
	if s.deadline > now {
		next = s.deadline
	} else {
		s.subscriber.End(s.deadlineReason)
	}
	if s.serving {
		last := time.Duration(s.lastWrite.Load())
		if m.Heartbeat > 0 {
			if last+m.Heartbeat <= now {
				s.heartbeatDue.Store(true)
				s.Wake()
				next = min(next, now+m.Heartbeat)
			} else {
				next = min(next, last+m.Heartbeat)
			}
		}
		if !s.writing.Load() {
			last = now
		}
		if m.WriteTimeout > 0 {
			next = min(next, last+m.WriteTimeout)
		}
	}
	switch {
	case next >= never:
	case s.timer == nil:
		s.timer = time.AfterFunc(next-now, s.onTimer)
	default:
		s.timer.Reset(next - now)
	}
}

func (s *Stream) onTimer() {
	s.mu.Lock()
	now, timeout := s.manager.now(), s.manager.WriteTimeout
	stalled := timeout > 0 && s.isStuck(now, timeout)
	if !s.closed && !stalled {
		s.resetTimer(now)
	}
	s.mu.Unlock()
	if stalled {
		s.subscriber.End(feed.WriteTimeout)
		s.abort()
	}
}

// Interrupt implements feed.Listener. If an HTTP stream ends because a time limit has passed, or because
// its rights are in doubt, the client cannot keep it open by not reading.
func (s *Stream) Interrupt(reason feed.Reason) {
	if s.number == 0 {
		return
	}
	switch reason {
	case feed.Revoked:
		time.AfterFunc(endGrace, func() { s.abortIfStuck(0) })
	case feed.Expired, feed.Lifetime, feed.Deadline, feed.Reset, feed.Replaced:
		if !s.interrupted.Swap(true) {
			time.AfterFunc(endGrace, func() { s.abortIfStuck(lastUpdateTimeout) })
		}
	default:
	}
}

// abortIfStuck aborts a stream whose write has made no progress for some time. Otherwise it looks again
// later, until the stream has closed.
func (s *Stream) abortIfStuck(timeout time.Duration) {
	switch {
	case !s.manager.isOpen(s):
	case s.isStuck(s.manager.now(), timeout):
		s.abort()
	default:
		time.AfterFunc(endGrace, func() { s.abortIfStuck(timeout) })
	}
}

func (s *Stream) isStuck(now, timeout time.Duration) bool {
	return s.writing.Load() && now-time.Duration(s.lastWrite.Load()) >= timeout
}

// abort interrupts the stream's write, and closes the stream even if that is not possible.
func (s *Stream) abort() {
	s.mu.Lock()
	if s.setWriteDeadline != nil {
		_ = s.setWriteDeadline(time.Unix(1, 0))
		s.aborted = true
	}
	s.mu.Unlock()
	s.Close()
}
