package feed

import "sync/atomic"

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
