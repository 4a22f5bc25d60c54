package memstore

import (
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"

	"github.com/mercure/mercure/internal/core/journal"
	"github.com/mercure/mercure/internal/core/tuning"
)

// Each queue is longer than a block, and goes through many blocks.
func TestReadAndFindAgreeWithAPlainList(t *testing.T) {
	const count = 2*blockRecords + 7
	random := rand.New(rand.NewPCG(1, 2))
	store := New(Retention{Count: count})
	var all []journal.Record
	for n := range 12 * blockRecords {
		batch := []journal.Record{{Data: strconv.Itoa(n), Presence: random.IntN(3) == 0}}
		if !batch[0].Presence {
			batch[0].ID = strconv.Itoa(random.IntN(count))
		}
		extent, err := store.Append(t.Context(), batch)
		if err != nil {
			t.Fatal(err)
		}
		all = slices.DeleteFunc(append(all, batch[0]), func(r journal.Record) bool {
			return r.Presence && r.Seq <= extent.DroppedPresence || !r.Presence && r.Seq <= extent.Dropped
		})

		after := random.Uint64N(extent.Head + 1)
		want := slices.DeleteFunc(slices.Clone(all), func(r journal.Record) bool { return r.Seq <= after })
		got, _, _ := store.Read(t.Context(), after, tuning.Limit{Records: 2 * count, Bytes: 1 << 20})
		if !slices.Equal(got, want) {
			t.Fatalf("with %d appended, after %d: read %d records, want %d", n+1, after, len(got), len(want))
		}

		id := strconv.Itoa(random.IntN(count))
		var oldest uint64
		if i := slices.IndexFunc(all, func(r journal.Record) bool { return r.ID == id }); i >= 0 {
			oldest = all[i].Seq
		}
		if seq, _, _ := store.Find(t.Context(), id); seq != oldest {
			t.Fatalf("with %d appended, %q is at %d, want %d", n+1, id, seq, oldest)
		}
	}
	if len(all) != 2*count || len(store.updates.blocks) > 4 {
		t.Errorf("%d records are kept, the updates in %d blocks; want %d, in 4 at most", len(all), len(store.updates.blocks), 2*count)
	}
}
