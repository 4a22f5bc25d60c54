package simstore

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/mercure/mercure/internal/core/journal"
	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/tuning"
	"github.com/mercure/mercure/internal/ctxsync"
)

// ErrDown is the error of a call that fails.
var ErrDown = errors.New("simstore: no answer")

// A Route is where one kind of call goes, and how it fares.
type Route struct {
	Log *Log // nil fails the call before it has any effect
	// Delay passes between the call's effect and its reply.
	Delay time.Duration
	// LoseReply fails the call after it has had its effect.
	LoseReply bool
}

// A Link is one node's way to the store. It implements journal.Store.
type Link struct {
	world         *World
	reads, writes Route // guarded by world.mu

	// Reads counts calls of Read, and Records the records that they returned.
	Reads, Records atomic.Int64
}

// Link returns a working link to the log.
func (l *Log) Link() *Link { return &Link{world: l.world, reads: Route{Log: l}, writes: Route{Log: l}} }

// Connect makes the link work, and points it at a log.
func (k *Link) Connect(to *Log) {
	k.RouteReads(Route{Log: to})
	k.RouteWrites(Route{Log: to})
}

// RouteReads changes the route of Read, Find and Wait.
func (k *Link) RouteReads(r Route) { k.change(&k.reads, r) }

// RouteWrites changes the route of Append.
func (k *Link) RouteWrites(r Route) { k.change(&k.writes, r) }

func (k *Link) change(route *Route, to Route) {
	k.world.mu.Lock()
	defer k.world.mu.Unlock()
	*route = to
	k.world.notifyWaiters()
}

func (k *Link) call(ctx context.Context, route *Route, do func(*Log)) (x position.Extent, err error) {
	k.world.mu.Lock()
	r := *route
	if r.Log != nil {
		do(r.Log)
		x = r.Log.extent
	}
	k.world.mu.Unlock()
	if r.Delay > 0 {
		err = ctxsync.Sleep(ctx, r.Delay)
	}
	if err != nil || r.Log == nil || r.LoseReply {
		return position.Extent{}, errors.Join(ErrDown, err)
	}
	return x, nil
}

// Append implements journal.Store. It fails if it would store a Unique record that was once written to any log,
// so that such an id names one record in the world.
func (k *Link) Append(ctx context.Context, records []journal.Record) (position.Extent, error) {
	reusesID := false
	x, err := k.call(ctx, &k.writes, func(l *Log) {
		reusesID = slices.ContainsFunc(records, func(r journal.Record) bool {
			return r.Unique && l.find(r.ID) == 0 && slices.ContainsFunc(k.world.written, func(f *Record) bool { return f.Entry.ID == r.ID })
		})
		if !reusesID {
			l.append(records)
		}
	})
	if reusesID {
		return position.Extent{}, ErrDown
	}
	return x, err
}

// Read implements journal.Store.
func (k *Link) Read(ctx context.Context, after uint64, most tuning.Limit) (records []journal.Record, _ position.Extent, _ error) {
	k.Reads.Add(1)
	x, err := k.call(ctx, &k.reads, func(l *Log) {
		for _, f := range l.written[min(after, l.extent.Head):] {
			if len(records) == most.Records || most.Bytes <= 0 {
				break
			}
			if Dropped(f.Entry, l.extent) {
				continue
			}
			r := journal.ToRecord(f.Entry)
			r.Seq = f.Entry.Seq
			if l.corrupted[r.Seq] {
				r.Data = "corrupted"
			}
			records, most.Bytes = append(records, r), most.Bytes-len(r.Data)
		}
	})
	if err != nil {
		return nil, x, err
	}
	k.Records.Add(int64(len(records)))
	return records, x, nil
}

// Find implements journal.Store.
func (k *Link) Find(ctx context.Context, id string) (seq uint64, _ position.Extent, _ error) {
	x, err := k.call(ctx, &k.reads, func(l *Log) { seq = l.find(id) })
	return seq, x, err
}

// Wait implements journal.Store.
func (k *Link) Wait(ctx context.Context, epoch, head uint64) error {
	for {
		k.world.mu.Lock()
		l, changed := k.reads.Log, k.world.changed
		moved := l != nil && (l.extent.Epoch != epoch || l.extent.Head > head)
		k.world.mu.Unlock()
		if moved {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// ReadValues is a journal.ReadFunc.
func (k *Link) ReadValues(ctx context.Context, after uint64, most tuning.Limit) (values []journal.Record, _ position.Extent, _ error) {
	x, err := k.call(ctx, &k.reads, func(l *Log) {
		for _, f := range l.values() {
			if f.Entry.Seq > after && len(values) < most.Records && most.Bytes > 0 {
				values, most.Bytes = append(values, journal.Record{Seq: f.Entry.Seq, Data: f.Entry.Raw}), most.Bytes-len(f.Entry.Raw)
			}
		}
	})
	if err != nil {
		return nil, x, err
	}
	return values, x, nil
}
