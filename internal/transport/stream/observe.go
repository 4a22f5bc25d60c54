package stream

import (
	"cmp"
	"context"
	"log/slog"
	"maps"
	"slices"
	"time"

	"github.com/mercure/mercure/internal/core/feed"
	"github.com/mercure/mercure/internal/core/history"
	"github.com/mercure/mercure/internal/fault"
)

// An Info is a snapshot of an HTTP stream.
type Info struct {
	Number   uint64
	Subject  string
	Opened   time.Time
	Behind   uint64 // about how many updates the stream has yet to send
	Interest history.Interest
	IsBundle bool
}

// List returns the open HTTP streams, oldest first.
func (m *Manager) List() []Info {
	m.mu.Lock()
	streams := slices.Collect(maps.Keys(m.streams))
	m.mu.Unlock()
	slices.SortFunc(streams, func(a, b *Stream) int { return cmp.Compare(a.number, b.number) })
	list := make([]Info, 0, len(streams))
	for _, s := range streams {
		s.mu.Lock()
		subscriber := s.subscriber
		s.mu.Unlock()
		if subscriber != nil { // it is nil while the stream is still subscribing
			list = append(list, Info{s.number, s.subject, m.startTime.Add(s.openedAt), subscriber.Behind(), *subscriber.Interest(), s.bundle != nil})
		}
	}
	return list
}

func (s *Stream) logOpen(ctx context.Context) {
	log := s.manager.Log
	if !log.Enabled(ctx, slog.LevelDebug) {
		return
	}
	interest := s.subscriber.Interest()
	log.DebugContext(ctx, "mercure: stream opened", "stream", s.number, "subject", s.subject,
		"selectors", fault.List(interest.Selectors.Texts()), "grant", fault.List(interest.Grant().Texts()), "gap", s.StartsWithGap)
}

func (s *Stream) logEnd() {
	level, reason := slog.LevelDebug, s.subscriber.Reason()
	if reason == feed.WriteTimeout || reason == feed.Lagged {
		level = slog.LevelInfo
	}
	s.manager.Log.LogAttrs(context.Background(), level, "mercure: stream ended",
		slog.String("reason", reason.String()), slog.String("subject", s.subject), slog.Uint64("stream", s.number))
}
