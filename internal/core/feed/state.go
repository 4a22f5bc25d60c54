package feed

import "sync/atomic"

// A state is the life cycle of a subscriber. The zero state is open.
//
//	open ── drain ──▶ draining ── end ──▶ ended
//	  └──────────────── end ────────────────┘
//
// An open subscriber follows the log. A draining one reads up to stopAt, and then ends itself with
// the reason for which it is draining. An ended one reads nothing more.
//
// Subscriber.mu guards the state. isOpen and endReason may be called without it.
type state struct {
	phase  atomic.Uint32
	reason Reason // does not change once the subscriber has ended
	stopAt uint64 // no position moves beyond this; it has no meaning while the subscriber is open
}

// The phases.
const (
	open = iota
	draining
	ended
)

// drain has the subscriber read no further than a sequence number. If it is draining already, the
// earlier limit holds, and so does the earlier reason unless the new one is Revoked.
func (st *state) drain(reason Reason, at uint64) {
	if st.phase.Load() == ended {
		return
	}
	if st.isOpen() || reason == Revoked {
		st.reason = reason
	}
	st.stopAt = st.limit(at)
	st.phase.Store(draining)
}

// end stops the subscriber when it has been marked up to a sequence number. Only the first call
// has an effect.
func (st *state) end(reason Reason, at uint64) {
	if st.phase.Load() == ended {
		return
	}
	if reason != Finished || st.drainReason() != Revoked { // a poll that ended as planned would go on with the same credentials
		st.reason = reason
	}
	st.stopAt = st.limit(at)
	st.phase.Store(ended)
}

// limit returns seq, or stopAt if the subscriber must stop sooner.
func (st *state) limit(seq uint64) uint64 {
	if st.isOpen() {
		return seq
	}
	return min(seq, st.stopAt)
}

func (st *state) isOpen() bool { return st.phase.Load() == open }

// drainReason returns why the subscriber is draining, or 0 if it is not.
func (st *state) drainReason() Reason {
	if st.phase.Load() != draining {
		return 0
	}
	return st.reason
}

// endReason returns why the subscriber ended, or 0 if it has not.
func (st *state) endReason() Reason {
	if st.phase.Load() != ended {
		return 0
	}
	return st.reason
}
