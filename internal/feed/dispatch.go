package feed

import "github.com/mercure/mercure/internal/record"

// advance adds entries to the tail and dispatches them. It reports false, and
// does nothing, if they would leave a hole, unless they are all that the store
// has and only presence records can be missing. f.mu is held.
func (f *Feed) advance(entries []*record.Entry, x Extent, read bool) bool {
	t := f.tail.Load()
	entries = after(entries, t.Head)
	if n := len(entries); n > 0 && entries[n-1].Seq != t.Head+uint64(n) {
		if !read || x.Dropped > t.Head {
			return false
		}
		for s := range f.subs {
			if s.presence {
				s.End(Reset)
			}
		}
		f.restartWatcher(nil)
	}
	for _, e := range entries {
		f.remember(e)
	}
	f.tail.Store(t.extend(entries, x, f.forget))
	for _, e := range entries {
		f.dispatch(e)
		f.dispatched.Store(e.Seq)
	}
	return true
}

func (f *Feed) dispatch(e *record.Entry) {
	if e.Presence() && f.config.Watcher != nil {
		f.config.Watcher.Apply(e)
	}
	switch e.Kind {
	case record.Revocation:
		f.revoked[f.revocations.Add(1)%uint64(len(f.revoked))] = e.Note
		for s := f.subjects[e.Note]; s != nil; s = s.nextOfSubject {
			s.End(Revoked)
		}
	case record.Loss:
		f.resetAll()
		f.restartWatcher(nil)
	case record.Unreadable:
		for s := range f.subs {
			s.mark(e.Seq)
		}
	default:
		for i := range e.Topics {
			f.index.Match(&e.Topics[i], func(subs []*Sub) {
				for _, s := range subs {
					if s.offered == e.Seq {
						continue // through another selector or topic
					}
					s.offered = e.Seq
					if s.costly || s.mayRead(e) {
						s.mark(e.Seq)
					}
				}
			})
		}
	}
}

// resetAll has every subscriber start again, since any update or revocation may
// have been missed. f.mu is held.
func (f *Feed) resetAll() {
	for s := range f.subs {
		s.End(Reset)
	}
	f.revocations.Add(uint64(len(f.revoked)) + 1)
}

func (f *Feed) restartWatcher(recent []*record.Entry) {
	if f.config.Watcher != nil {
		f.config.Watcher.Restart(recent)
	}
}

// Revocations returns a count to take before checking credentials and to pass
// in [Query], so that a revocation in between is not missed.
func (f *Feed) Revocations() uint64 { return f.revocations.Load() }

// revokedSince may err towards true. f.mu is held.
func (f *Feed) revokedSince(count uint64, subject string) bool {
	now, kept := f.revocations.Load(), uint64(len(f.revoked))
	if now-count > kept {
		return true
	}
	for n := count + 1; n <= now; n++ {
		if f.revoked[n%kept] == subject {
			return true
		}
	}
	return false
}
