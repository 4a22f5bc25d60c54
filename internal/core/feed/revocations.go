package feed

import (
	"sync/atomic"
	"time"
)

// revocationGrace is how long a revoked subscriber may go on reading what came before.
const revocationGrace = time.Second

// revoke has a subject's subscribers read no further than what has been dispatched. The caller holds f.mu.
func (f *Feed) revoke(subject string, seq uint64) {
	f.revocations.add(subject, seq)
	var revoked []*Subscriber
	for s := f.subjects[subject]; s != nil; s = s.nextOfSubject {
		s.Drain(Revoked)
		revoked = append(revoked, s)
	}
	if revoked == nil {
		return
	}
	time.AfterFunc(revocationGrace, func() {
		for _, s := range revoked {
			s.End(Revoked)
		}
	})
}

// revocations remembers the newest revocations, for subscribers whose credentials were checked just
// before. Only count may be used without Feed.mu.
type revocations struct {
	count    atomic.Uint64
	subjects [256]string // a ring buffer, indexed by count
	seqs     [256]uint64 // where each of subjects was revoked, or 0 if that was in another log
}

func (r *revocations) add(subject string, seq uint64) {
	i := r.count.Add(1) % uint64(len(r.subjects))
	r.subjects[i], r.seqs[i] = subject, seq
}

func (r *revocations) forgetPositions() { clear(r.seqs[:]) }

// lastSeqOf returns where a subject was last revoked, or 0 if that is not known.
func (r *revocations) lastSeqOf(subject string) (seq uint64) {
	for i := range r.seqs {
		if r.seqs[i] > seq && r.subjects[i] == subject {
			seq = r.seqs[i]
		}
	}
	return seq
}

// addUnknown records that any subject may have been revoked, by overflowing the ring.
func (r *revocations) addUnknown() { r.count.Add(uint64(len(r.subjects)) + 1) }

// since returns the reason to end a subscriber whose credentials were checked at a count, or 0.
func (r *revocations) since(count uint64, subject string) Reason {
	now, kept := r.count.Load(), uint64(len(r.subjects))
	if now-count > kept {
		return Reset
	}
	for n := count + 1; n <= now; n++ {
		if r.subjects[n%kept] == subject {
			return Revoked
		}
	}
	return 0
}

// RevokedAt returns the sequence number of the last revocation of the subscriber's subject, or 0 if this node
// remembers none.
func (s *Subscriber) RevokedAt() uint64 {
	f := s.view.feed
	if s.subject == "" || f.Revocations() == 0 {
		return 0
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.revocations.lastSeqOf(s.subject)
}

// Revocations returns a count to take before checking credentials and to pass
// in [Query], so that a revocation in between is not missed.
func (f *Feed) Revocations() uint64 { return f.revocations.count.Load() }
