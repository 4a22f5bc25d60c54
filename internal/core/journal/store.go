package journal

import (
	"context"
	"time"

	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/core/tuning"
)

// storeTimeout is the time limit of each call to the store.
const storeTimeout = 10 * time.Second

// Record mirrors the root package's type, which documents it.
type Record struct {
	Seq      uint64
	ID       string
	Data     string
	Presence bool
	Key      string
	Remove   bool
	Unique   bool
}

// ToRecord converts an entry to the Record that is appended to a store.
func ToRecord(e *record.Entry) Record {
	if e.Ephemeral {
		return Record{Data: e.Raw, Presence: true}
	}
	return Record{ID: e.ID, Data: e.Raw, Presence: e.IsPresence(), Key: e.Key(), Remove: e.Retain && !e.SetsValue(), Unique: e.IsKeyed()}
}

// Store mirrors the root package's interface, which documents it.
type Store interface {
	Append(ctx context.Context, records []Record) (position.Extent, error)
	Read(ctx context.Context, after uint64, limit tuning.Limit) ([]Record, position.Extent, error)
	Find(ctx context.Context, id string) (uint64, position.Extent, error)
	Wait(ctx context.Context, epoch, head uint64) error
}

// call wraps every call that reads or writes the store's records, so the lossDetector sees every
// reply.
func (j *Journal) call(
	ctx context.Context, operation string, do func(context.Context) (position.Extent, error),
) (position.Extent, error) {
	if !j.config.Local {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, storeTimeout)
		defer cancel()
	}
	before := j.lossDetector.appendClaims(make([]position.Extent, 0, 1))
	var began time.Time
	if j.config.Observe != nil {
		began = time.Now()
	}
	extent, err := do(ctx)
	if j.config.Observe != nil {
		j.config.Observe(operation, time.Since(began), err)
	}
	if err == nil {
		j.lossDetector.checkReply(before, extent)
	}
	return extent, err
}

func (j *Journal) write(ctx context.Context, records []Record) (position.Extent, error) {
	return j.call(ctx, "append", func(ctx context.Context) (position.Extent, error) {
		return j.config.Store.Append(ctx, records)
	})
}

// A Page is the reply to one read.
type Page struct {
	// Records holds every record that the store had in the range (After, Through].
	Records        []Record
	After, Through uint64
	Extent         position.Extent
}

// Until returns the part of the page up to and including a sequence number.
func (p Page) Until(through uint64) Page {
	for len(p.Records) > 0 && p.Records[len(p.Records)-1].Seq > through {
		p.Records = p.Records[:len(p.Records)-1]
	}
	p.Through = min(p.Through, through)
	return p
}

// Read returns the oldest records after a sequence number. They belong to whichever log the store
// has now, which may not be the one that the sink has.
func (j *Journal) Read(ctx context.Context, after uint64, limit tuning.Limit) (Page, error) {
	return j.readPage(ctx, j.config.Store.Read, after, limit)
}

// ReadValues is like Read, but for the current values. Config.ReadValues must not be nil.
func (j *Journal) ReadValues(ctx context.Context, after uint64, limit tuning.Limit) (Page, error) {
	return j.readPage(ctx, j.config.ReadValues, after, limit)
}

// A ReadFunc is [Store.Read], or its counterpart for current values.
type ReadFunc func(ctx context.Context, after uint64, limit tuning.Limit) ([]Record, position.Extent, error)

func (j *Journal) readPage(ctx context.Context, read ReadFunc, after uint64, limit tuning.Limit) (Page, error) {
	var records []Record
	extent, err := j.call(ctx, "read", func(ctx context.Context) (extent position.Extent, err error) {
		records, extent, err = read(ctx, after, limit)
		return extent, err
	})
	page := Page{Records: records, After: after, Through: max(after, extent.Head), Extent: extent}
	if len(records) > 0 {
		page.Through = records[len(records)-1].Seq
	}
	return page, err
}

// Find returns the position of the oldest record in the store that has the id.
func (j *Journal) Find(ctx context.Context, id string) (p position.Position, found bool, err error) {
	extent, err := j.call(ctx, "find", func(ctx context.Context) (extent position.Extent, err error) {
		p.Seq, extent, err = j.config.Store.Find(ctx, id)
		return extent, err
	})
	if err != nil {
		return p, false, j.callerError(err)
	}
	p.Epoch = extent.Epoch
	return p, p.Seq != 0, nil
}
