package feed

import (
	"sync/atomic"

	"github.com/mercure/mercure/internal/core/record"
)

// ephemeralRange is the part of the log in which a subscriber may have ephemeral updates to get.
type ephemeralRange struct {
	after   uint64        // the earliest ephemeralAfter of its members
	through atomic.Uint64 // the newest for which dispatch has marked it
}

// nextEphemeral returns the next ephemeral update that the pass may want, up to a sequence number. If the subscriber has
// examined many and must pause, it returns paused.
func (s *Subscriber) nextEphemeral(through uint64) (next *record.Entry, paused bool) {
	after := max(s.ephemeral.after, s.pass.ephemeralExamined, s.reader.At())
	through = min(through, s.ephemeral.through.Load())
	if after >= through {
		return nil, false
	}
	for i, e := range s.view.Ephemeral(after, through) {
		if len(s.matchingMembers(e, false)) > 0 && s.interest.MayRead(e) {
			return e, false
		}
		s.pass.ephemeralExamined = e.Seq
		if i == maxSkipped {
			return nil, true
		}
	}
	return nil, false
}
