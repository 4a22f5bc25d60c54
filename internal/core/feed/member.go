package feed

import (
	"github.com/mercure/mercure/internal/core/history"
	"github.com/mercure/mercure/internal/core/record"
)

// A member is one subscription of a subscriber. Only the reading goroutine uses it.
type member struct {
	inbox  *inbox
	number int32

	latest          bool // it asked for current values
	watchesPresence bool
	// readyDue says that it is getting all the current values, and has yet to be told that it has them.
	readyDue bool
	// delivered says that it has received an update.
	delivered bool

	// at is where it started, or the last update that it received. Its position is usually later: see
	// Subscriber.Position.
	at uint64
	// ephemeralAfter is where it began to be connected. It gets no earlier ephemeral update.
	ephemeralAfter uint64
	// ignoreLossThrough is the head at which it subscribed, if it started with a gap or from the oldest
	// record that was kept. What is lost up to there before its first update only makes its history
	// start later.
	ignoreLossThrough uint64

	// snapshotFrom, if not 0, says that it has yet to get the current values from this sequence number on.
	snapshotFrom uint64
	// lostValuesThrough, if not 0, is the newest value that left the history before the member read it.
	// The member needs all that are still current up to there, so an eviction among them is a gap.
	lostValuesThrough uint64
}

// start returns the sequence number up to which the member wants nothing from the log.
func (m *member) start() uint64 { return max(m.at, m.inbox.at) }

func (m *member) wantsFromLog(e *record.Entry) bool {
	return m.inbox.inPass && e.Seq > m.start() && (!e.Ephemeral || e.Seq > m.ephemeralAfter)
}

func (m *member) wantsFromSnapshot(e *record.Entry) bool {
	return m.snapshotFrom != 0 && e.Seq >= m.snapshotFrom
}

// receive records that an update has been delivered to the member.
func (m *member) receive(e *record.Entry) {
	m.at = max(m.at, e.Seq)
	m.delivered = true
	if m.snapshotFrom != 0 {
		m.snapshotFrom = max(m.snapshotFrom, e.Seq+1)
	}
	if m.at >= m.lostValuesThrough {
		m.lostValuesThrough = 0
	}
	m.inbox.throttle.delivered()
}

// requestAllValues has a member that asked for current values get all of them, as it does at the
// start and after a gap.
func (m *member) requestAllValues() {
	if m.latest {
		m.snapshotFrom = 1
		m.lostValuesThrough = 0
		m.readyDue = true
	}
}

// A lossEffect is what a loss means for one member.
type lossEffect uint8

const (
	unaffected lossEffect = iota
	lostValues            // it can get what it lost from the table of current values
	hasGap
)

// applyLoss updates the member after a loss, of which lost is the part that its selectors wanted.
func (m *member) applyLoss(loss *history.Loss, lost history.LostRecords) lossEffect {
	matters := func(seq uint64) bool {
		ignored := seq <= m.ignoreLossThrough && (loss.Reported || !m.delivered)
		return seq > m.start() && !ignored
	}
	if matters(lost.Other) || matters(lost.Value) && !m.latest {
		m.requestAllValues()
		return hasGap
	}
	if !m.latest || lost.Value <= m.start() {
		return unaffected
	}
	if m.lostValuesThrough == 0 {
		m.at = max(m.at, loss.After)
	}
	if m.snapshotFrom == 0 {
		m.snapshotFrom = m.start() + 1
	}
	if matters(lost.Value) {
		m.lostValuesThrough = max(m.lostValuesThrough, lost.Value)
	}
	return lostValues
}

// mayMissEvicted reports whether a value that the member lost may be among those that have been evicted.
func (m *member) mayMissEvicted(evictedThrough uint64) bool {
	return m.lostValuesThrough != 0 && evictedThrough > m.start()
}
