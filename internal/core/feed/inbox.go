package feed

import "github.com/mercure/mercure/internal/match"

// An inbox is where dispatch marks new records for some members, which then read them together.
type inbox struct {
	subscriber *Subscriber
	// staged has the marks of the commit that is being dispatched, and nextStaged links the subscriber's
	// inboxes that have some. Feed.mu guards them, and slots.
	staged     marks
	nextStaged *inbox
	// pending has the marks that no pass has taken yet. Subscriber.mu guards it.
	pending marks

	// Only the reading goroutine changes at and inPass.
	at     uint64 // all its members have read up to here
	inPass bool
	// postponed says that it was left out of the first pass, to wait for the rest of its interval. The log after at
	// may then have records for it that were never marked.
	postponed bool

	throttle *throttle            // nil if its members have no interval
	slots    []match.Slot[*inbox] // its places in Feed.index
}

// skipUnmarked moves the inbox up to its first mark, or else to through. The inbox is not in a pass,
// and the caller holds Subscriber.mu.
func (in *inbox) skipUnmarked(through uint64) {
	if in.postponed {
		return
	}
	if in.pending.last <= in.at {
		in.pending = marks{} // a pass was extended over them
	}
	if in.pending.count > 0 {
		through = min(through, in.pending.first-1)
	}
	in.at = max(in.at, through)
}

// marks summarizes the records that were marked in a range of the log. The zero value has none.
type marks struct {
	first, last uint64
	count       uint64 // including first and last
}

// add appends marks that all come after those of m.
func (m *marks) add(later marks) {
	if m.count == 0 {
		m.first = later.first
	}
	m.last = later.last
	m.count += later.count
}

// isDense reports whether every record from first to last is marked.
func (m marks) isDense() bool { return m.count == m.last-m.first+1 }
