package feed

import (
	"github.com/mercure/mercure/internal/core/history"
)

// Interest returns what the subscriber asks for and may read, which never changes.
func (s *Subscriber) Interest() *history.Interest { return &s.reader.Interest }

// Interest returns what all the members together ask for, and may read.
func (b *Bundle) Interest() *history.Interest { return &b.interest }

// Behind returns about how many updates the subscriber has yet to take. While it catches up
// from a cursor, every record on its way counts.
func (s *Subscriber) Behind() uint64 {
	s.inbox.mu.Lock()
	defer s.inbox.mu.Unlock()
	return s.inbox.backlog + s.inbox.pending.marks
}

// Behind returns that of the member that is furthest behind.
func (b *Bundle) Behind() (most uint64) {
	for _, m := range b.members {
		most = max(most, m.Behind())
	}
	return most
}

// NoteBacklog is called by the reader before a pause, for the sake of Behind.
func (s *Subscriber) NoteBacklog() {
	backlog := s.taken.last - min(s.reader.At(), s.taken.last)
	if s.taken.first != 0 {
		backlog = min(backlog, s.taken.marks)
	}
	s.inbox.mu.Lock()
	defer s.inbox.mu.Unlock()
	s.inbox.backlog = backlog
}

// NoteBacklog is [Subscriber.NoteBacklog].
func (b *Bundle) NoteBacklog() {
	for _, m := range b.members {
		m.NoteBacklog()
	}
}
