package history

import (
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/mercure/mercure/internal/core/journal"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/match"
	"github.com/mercure/mercure/internal/testkit"
)

var base = testkit.Must(match.NewBase("https://example.com/.well-known/mercure"))

func entry(seq uint64, topic string) *record.Entry {
	e := record.New(record.Published, record.Update{Topic: topic}, "")
	e.Seq = seq
	return e
}

func TestSegmentsAgreeWithAPlainList(t *testing.T) {
	random, h := rand.New(rand.NewPCG(1, 1)), newHasher(base)
	var (
		entries []*record.Entry
		wanted  []uint64
	)
	// The steps of 700 spread the records over more than one segment's maxSpan.
	for seq := uint64(1); len(entries) < 3000; seq += []uint64{1, 1, 1, 2, 700}[random.IntN(5)] {
		topic := "/" + strconv.Itoa(random.IntN(5))
		entries = append(entries, entry(seq, topic))
		if topic == "/0" {
			wanted = append(wanted, seq)
		}
	}
	var list segmentList
	for chunk := range slices.Chunk(entries[1500:], 37) {
		for _, seg := range h.buildSegments(slices.Values(chunk)) {
			list = list.withNewer(seg, 0, 1<<20)
		}
	}
	for _, seg := range slices.Backward(h.buildSegments(slices.Values(entries[:1500]))) {
		list = list.withOlder(seg, 0, 1<<20)
	}

	k := keyClass{}.key(h.topic(match.Key{Host: "example.com", Path: "/0", Whole: true}))
	for i, seq := range wanted {
		found, through := list.appendNext(nil, []searchKey{{key: k}}, seq-1, 3)
		if len(found) < min(3, len(wanted)-i) || !slices.Equal(found, wanted[i:i+len(found)]) ||
			through != 0 && through < found[len(found)-1] {
			t.Fatalf("from %d, found %v through %d", seq, found, through)
		}
		if list.newest(k, 0, seq) != seq || list.newest(k, seq, seq) != 0 ||
			i > 0 && list.newest(k, 0, seq-1) != wanted[i-1] {
			t.Fatalf("the newest up to %d is %d", seq, list.newest(k, 0, seq))
		}
	}
	for _, e := range entries {
		if seq, unique := list.findID(h.id(e.ID), 0); seq != e.Seq || !unique {
			t.Fatalf("the id of %d was found at %d", e.Seq, seq)
		}
	}
}

func TestDroppedTableNeverUnderestimatesALoss(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	table := droppedTable{size: 2}
	truth := map[Key]uint64{}
	exact := 0
	for range 5000 {
		k, seq := Key(random.Uint32N(40))<<26, 1+random.Uint64N(1<<40) // in no order
		table.put(droppedRecord{key: k, seq: seq, id: idHash(seq << 1)})
		truth[k] = max(truth[k], seq)
		for k, want := range truth {
			switch got := table.get(k); {
			case got.seq < want || got.id != 0 && got.id != idHash(want<<1):
				t.Fatalf("got %+v, and the newest is %d", got, want)
			case got.id != 0:
				exact++
			}
		}
	}
	if exact == 0 {
		t.Error("it was never sure")
	}
}

func TestRestrictedKeysDoNotEvictPublicOnes(t *testing.T) {
	table := droppedTable{size: 1}
	table.put(droppedRecord{key: publicKey, seq: 1})
	for i := range 100 {
		table.put(droppedRecord{key: Key(i)<<2 | restrictedKey, seq: uint64(2 + i)})
	}
	if known, unknown := table.get(publicKey), table.get(publicKey+4); known.seq != 1 || unknown.seq != 0 {
		t.Errorf("got %+v and %+v", known, unknown)
	}
}

func TestCacheStaysWithinItsLimitAndDropsUnusedPages(t *testing.T) {
	c := pageCache{pageRecords: 4, maxBytes: 10_000}
	has := func(seq uint64) bool { r, ok := c.get(seq); return ok && r.Seq == seq }
	for after := uint64(0); after < 600; after += 6 { // reads that straddle pages
		page := journal.Page{After: after, Through: after + 6}
		for seq := range uint64(6) {
			page.Records = append(page.Records, journal.Record{Seq: after + seq + 1, Data: strings.Repeat("x", 100)})
		}
		c.put(page)
		if !has(1) || !has(after+1) || !has(after+6) || c.bytes > c.maxBytes {
			t.Fatalf("after %d, it holds %d bytes", after, c.bytes)
		}
	}
	c.sweep()
	has(1)
	c.sweep()
	if !has(1) || has(600) || has(300) || len(c.pages) != 1 {
		t.Errorf("%d pages are left", len(c.pages))
	}
}
