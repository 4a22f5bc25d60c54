package feed

import "github.com/mercure/mercure/internal/core/record"

// dispatch acts on the log's next entry, and counts in tally unless that is nil. f.mu is held.
func (f *Feed) dispatch(e *record.Entry, tally *DispatchStats) {
	if e.IsHole() {
		f.dispatchHole(e)
		return
	}
	if e.IsPresence() && f.config.Watcher != nil {
		f.config.Watcher.Apply(e)
	}
	if e.Kind == record.Revocation {
		f.revoke(e.Note, e.Seq)
	}
	for i := range e.Topics {
		f.index.Match(&e.Topics[i], func(subs []*Subscriber) {
			for _, s := range subs {
				if s.offered >= e.Seq {
					continue // through another selector or topic, or it is deaf
				}
				s.offered = e.Seq
				if tally != nil {
					tally.count(s)
				}
				if s.costly || s.mayRead(e) {
					s.mark(e.Seq)
				}
			}
		})
	}
}

// mayRead asks once for all the members of a bundle, since they have one grant. f.mu is held.
func (s *Subscriber) mayRead(e *record.Entry) bool {
	b := s.bundle
	if b == nil {
		return s.reader.MayRead(e)
	}
	if b.offered != e.Seq {
		b.offered, b.permitted = e.Seq, s.reader.MayRead(e)
	}
	return b.permitted
}

func (f *Feed) dispatchHole(hole *record.Entry) {
	// One presence record that is spoiled is mended by the next beat.
	if hole.Kind != record.Unreadable {
		f.restartWatcher(nil)
	}
	if !hole.IsPresence() {
		f.revocations.addUnknown()
	}
	for s := range f.subs {
		switch {
		case s.offered == deaf, !s.reader.Concerns(hole):
		case hole.IsPresence(), hole.Kind == record.Unreadable && s.subject == "":
			s.mark(hole.Seq) // it has nothing to prove again, so it can be told in its stream
		default:
			s.End(Reset)
		}
	}
}

// resetAll has every subscriber start again. f.mu is held.
func (f *Feed) resetAll() {
	f.revocations.addUnknown()
	for s := range f.subs {
		s.End(Reset)
	}
}

func (f *Feed) restartWatcher(recent []*record.Entry) {
	if f.config.Watcher != nil {
		f.config.Watcher.Restart(recent)
	}
}
