package simulation

import (
	"context"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/core/journal"
	"github.com/mercure/mercure/internal/core/tuning"
	"github.com/mercure/mercure/internal/testkit/simstore"
)

// store presents a link as a user's own store would be, or as one with announcements, and shrinks the hub on it.
type store struct {
	*simstore.Link
	journal.AnnouncingStore
	sizes tuning.Sizes
}

func (s store) Sizes() tuning.Sizes { return s.sizes }

func (s store) Append(ctx context.Context, records []mercure.Record) (mercure.Extent, error) {
	converted := make([]journal.Record, len(records))
	for i, r := range records {
		converted[i] = journal.Record(r)
	}
	x, err := s.Link.Append(ctx, converted)
	for i, r := range converted {
		records[i].Seq = r.Seq
	}
	return mercure.Extent(x), err
}

func (s store) KeepsValues() error { return nil }

func (s store) SkipsRepeats() error { return nil }

func (s store) Read(ctx context.Context, r mercure.Range) ([]mercure.Record, mercure.Extent, error) {
	return read(ctx, s.Link.Read, r)
}

func (s store) ReadValues(ctx context.Context, r mercure.Range) ([]mercure.Record, mercure.Extent, error) {
	return read(ctx, s.Link.ReadValues, r)
}

func read(ctx context.Context, from journal.ReadFunc, r mercure.Range) (converted []mercure.Record, _ mercure.Extent, _ error) {
	records, x, err := from(ctx, r.After, tuning.Limit{Records: r.Count, Bytes: r.Bytes})
	for _, r := range records {
		converted = append(converted, mercure.Record(r))
	}
	return converted, mercure.Extent(x), err
}

func (s store) Find(ctx context.Context, id string) (uint64, mercure.Extent, error) {
	seq, x, err := s.Link.Find(ctx, id)
	return seq, mercure.Extent(x), err
}
