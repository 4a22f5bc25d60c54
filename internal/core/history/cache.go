package history

import (
	"cmp"
	"container/list"
	"slices"

	"github.com/mercure/mercure/internal/core/journal"
)

// A part is what one read gave of one page. It is the whole page, unless the
// records are large.
type part struct {
	journal.Page
	bytes int
	place *list.Element // in cache.order
	used  bool          // since the last sweep
}

func covers(p journal.Page, seq uint64) bool { return p.After < seq && seq <= p.Through }

// recordIn returns the record with a sequence number that the page covers, or the
// zero Record if the store no longer had it.
func recordIn(p journal.Page, seq uint64) journal.Record {
	i, found := slices.BinarySearchFunc(p.Records, seq, func(r journal.Record, seq uint64) int { return cmp.Compare(r.Seq, seq) })
	if !found {
		return journal.Record{}
	}
	return p.Records[i]
}

// A cache keeps the pages that were used last, as the store gave them. It is not
// safe for concurrent use.
type cache struct {
	pageRecords uint64
	maxBytes    int

	pages map[uint64][]*part // by what start returns
	order list.List          // of parts, the least recently used first
	bytes int
}

// start returns the sequence number after which a record's page starts.
func (c *cache) start(seq uint64) uint64 { return (seq - 1) / c.pageRecords * c.pageRecords }

func (c *cache) get(seq uint64) (_ journal.Record, ok bool) {
	for _, p := range c.pages[c.start(seq)] {
		if covers(p.Page, seq) {
			p.used = true
			c.order.MoveToBack(p.place)
			return recordIn(p.Page, seq), true
		}
	}
	return journal.Record{}, false
}

// put keeps a read, cut into pages.
func (c *cache) put(read journal.Page) {
	for rest := read.Records; len(rest) > 0; {
		start := c.start(rest[0].Seq)
		page := journal.Page{Records: rest, After: max(start, read.After), Through: read.Through}.Until(start + c.pageRecords)
		rest = rest[len(page.Records):]
		page.Records = slices.Clone(page.Records) // or one page would keep all the others alive
		c.add(start, &part{Page: page, used: true})
	}
	for c.bytes > c.maxBytes {
		c.remove(c.order.Front().Value.(*part))
	}
}

func (c *cache) add(start uint64, p *part) {
	const partOverhead, recordOverhead = 256, 80
	p.bytes = partOverhead
	for _, r := range p.Records {
		p.bytes += recordOverhead + len(r.ID) + len(r.Data)
	}
	if c.pages == nil {
		c.pages = map[uint64][]*part{}
	}
	c.pages[start], p.place = append(c.pages[start], p), c.order.PushBack(p)
	c.bytes += p.bytes
}

func (c *cache) remove(p *part) {
	start := c.start(p.Through)
	c.pages[start] = slices.DeleteFunc(c.pages[start], func(other *part) bool { return other == p })
	if len(c.pages[start]) == 0 {
		delete(c.pages, start)
	}
	c.order.Remove(p.place)
	c.bytes -= p.bytes
}

// sweep lets go of what has not been used since the last sweep.
func (c *cache) sweep() {
	for e := c.order.Front(); e != nil; {
		p := e.Value.(*part)
		e = e.Next()
		if !p.used {
			c.remove(p)
		}
		p.used = false
	}
}
