package feed

import (
	"math"
	"sync/atomic"
	"time"
)

// revocationGrace is how long a revoked subscriber may go on reading what came before.
const revocationGrace = time.Second

// deaf is the Sub.offered of one that has been revoked.
const deaf = math.MaxUint64

// revoke has a subject's subscribers end at a record. f.mu is held.
func (f *Feed) revoke(subject string, seq uint64) {
	f.revocations.add(subject)
	var revoked []*Subscriber
	for s := f.subjects[subject]; s != nil; s = s.nextOfSubject {
		if s.offered == deaf {
			continue
		}
		s.offered = deaf
		s.inbox.mu.Lock()
		s.inbox.finishing, s.inbox.revokedAt = Revoked, seq
		s.inbox.mu.Unlock()
		s.reader.Waker.Wake()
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

// revokedBy reports whether the subscriber is revoked, once a record that the feed has been
// given is dispatched.
func (s *Subscriber) revokedBy(seq uint64) bool {
	if s.view.dispatched.Load() >= seq {
		return s.finishing() == Revoked
	}
	s.feed.mu.Lock() // which waits for that
	defer s.feed.mu.Unlock()
	return s.offered == deaf
}

// revocations remembers the newest ones, for subscribers whose credentials were
// checked just before. Only count may be used without Feed.mu.
type revocations struct {
	count    atomic.Uint64
	subjects [256]string // by count, in a ring
}

func (r *revocations) add(subject string) {
	r.subjects[r.count.Add(1)%uint64(len(r.subjects))] = subject
}

// addUnknown counts any subject as revoked, by running the ring over.
func (r *revocations) addUnknown() { r.count.Add(uint64(len(r.subjects)) + 1) }

// since returns the reason to end a subscriber whose credentials were checked at a
// count, or 0.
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

// Revocations returns a count to take before checking credentials and to pass
// in [Query], so that a revocation in between is not missed.
func (f *Feed) Revocations() uint64 { return f.revocations.count.Load() }
