package history

import (
	"cmp"
	"container/list"
	"slices"

	"github.com/mercure/mercure/internal/core/journal"
)

// A cacheEntry holds the records of one page that a single read returned. That is the whole page,
// unless the records are large.
type cacheEntry struct {
	journal.Page
	bytes   int
	element *list.Element // this entry's element in pageCache.lru
	used    bool          // the entry has been used since the last sweep
}

func covers(p journal.Page, seq uint64) bool { return p.After < seq && seq <= p.Through }

// recordIn returns the record with a sequence number that the page covers, or the
// zero Record if the store no longer had it.
func recordIn(p journal.Page, seq uint64) journal.Record {
	i, found := slices.BinarySearchFunc(p.Records, seq, func(r journal.Record, seq uint64) int {
		return cmp.Compare(r.Seq, seq)
	})
	if !found {
		return journal.Record{}
	}
	return p.Records[i]
}

// A pageCache keeps the most recently used pages, undecoded. It is not safe for concurrent use.
type pageCache struct {
	pageRecords uint64
	maxBytes    int

	pages map[uint64][]*cacheEntry // keyed by pageStart
	lru   list.List                // the entries, least recently used first
	bytes int
}

// pageStart returns the sequence number after which the page that contains seq starts.
func (c *pageCache) pageStart(seq uint64) uint64 { return (seq - 1) / c.pageRecords * c.pageRecords }

func (c *pageCache) get(seq uint64) (_ journal.Record, ok bool) {
	for _, p := range c.pages[c.pageStart(seq)] {
		if covers(p.Page, seq) {
			p.used = true
			c.lru.MoveToBack(p.element)
			return recordIn(p.Page, seq), true
		}
	}
	return journal.Record{}, false
}

// put splits the result of a read into pages and caches them. It then evicts the least recently
// used entries until the cache is within maxBytes.
func (c *pageCache) put(read journal.Page) {
	for rest := read.Records; len(rest) > 0; {
		start := c.pageStart(rest[0].Seq)
		page := journal.Page{Records: rest, After: max(start, read.After), Through: read.Through}
		page = page.Until(start + c.pageRecords)
		rest = rest[len(page.Records):]
		page.Records = slices.Clone(page.Records) // otherwise one page would keep all the others in memory
		c.add(start, &cacheEntry{Page: page, used: true})
	}
	for c.bytes > c.maxBytes {
		c.remove(c.lru.Front().Value.(*cacheEntry))
	}
}

func (c *pageCache) add(start uint64, p *cacheEntry) {
	const entryOverhead, recordOverhead = 256, 80
	p.bytes = entryOverhead
	for _, r := range p.Records {
		p.bytes += recordOverhead + len(r.ID) + len(r.Data)
	}
	if c.pages == nil {
		c.pages = map[uint64][]*cacheEntry{}
	}
	c.pages[start] = append(c.pages[start], p)
	p.element = c.lru.PushBack(p)
	c.bytes += p.bytes
}

func (c *pageCache) remove(p *cacheEntry) {
	start := c.pageStart(p.Through)
	c.pages[start] = slices.DeleteFunc(c.pages[start], func(other *cacheEntry) bool { return other == p })
	if len(c.pages[start]) == 0 {
		delete(c.pages, start)
	}
	c.lru.Remove(p.element)
	c.bytes -= p.bytes
}

// sweep removes the entries that have not been used since the last sweep.
func (c *pageCache) sweep() {
	for e := c.lru.Front(); e != nil; {
		p := e.Value.(*cacheEntry)
		e = e.Next()
		if !p.used {
			c.remove(p)
		}
		p.used = false
	}
}
