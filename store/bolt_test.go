package store_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.etcd.io/bbolt"

	"github.com/mercure/mercure"
)

func boltPath(t testing.TB) string { return filepath.Join(t.TempDir(), "hub.db") }

func TestBoltSuite(t *testing.T) { runSuite(t, boltPath(t)) }

// withHub opens a log, calls use with a hub on it, and closes both.
func withHub(t *testing.T, location string, use func(*mercure.Hub)) {
	t.Helper()
	store, closeAll, err := connect(location, "", mercure.Retention{})
	check(t, err)
	defer closeAll()
	hub := newHub(t, store)
	defer hub.Close()
	use(hub)
}

func TestBoltRestartIsNoGapButARestoredBackupIs(t *testing.T) {
	path := boltPath(t)
	var early, late string
	withHub(t, path, func(hub *mercure.Hub) { publishRetrying(t, hub, "1"); early = hub.Cursor() })
	backup := must(os.ReadFile(path))
	withHub(t, path, func(hub *mercure.Hub) { publishRetrying(t, hub, "2"); late = hub.Cursor() })
	withHub(t, path, func(hub *mercure.Hub) { publishRetrying(t, hub, "3"); expect(t, replay(t, hub, early), "2 3") })
	check(t, os.WriteFile(path, backup, 0o600))
	withHub(t, path, func(hub *mercure.Hub) {
		publishRetrying(t, hub, "x", "y")
		expect(t, replay(t, hub, early), "x y")
		expect(t, replay(t, hub, late), "GAP 1 x y")
	})
}

func TestBoltLeavesABadFileUntouched(t *testing.T) {
	path := boltPath(t)
	withHub(t, path, func(hub *mercure.Hub) {
		publishRetrying(t, hub, strings.Repeat("needle", 2000), "2")
		expectOpenError(t, path, "locked")
	})
	good := must(os.ReadFile(path))
	edit := func(change func(*bbolt.Tx) error) []byte {
		check(t, os.WriteFile(path, good, 0o600))
		db := must(bbolt.Open(path, 0, nil))
		check(t, db.Update(change))
		check(t, db.Close())
		return must(os.ReadFile(path))
	}
	page := os.Getpagesize()
	for _, c := range []struct {
		want    string
		content []byte
	}{
		{"damaged", []byte("some text")},
		{"damaged", good[:3*page]},
		{"damaged", append(bytes.Clone(good[:2*page]), bytes.Repeat([]byte{0x5a}, len(good)-2*page)...)},
		{"checksum", bytes.ReplaceAll(good, []byte("needle"), []byte("noodle"))},
		{`format "2"`, edit(func(tx *bbolt.Tx) error { return tx.Bucket([]byte("mercure")).Put([]byte("format"), []byte("2")) })},
		{"another program", edit(func(tx *bbolt.Tx) error {
			must(tx.CreateBucket([]byte("x")))
			return tx.DeleteBucket([]byte("mercure"))
		})},
	} {
		path := boltPath(t)
		check(t, os.WriteFile(path, c.content, 0o600))
		expectOpenError(t, path, c.want)
		if !bytes.Equal(must(os.ReadFile(path)), c.content) {
			t.Errorf("the file that is %s was changed", c.want)
		}
	}
}

// Damage to the structure must be an error, or harmless: no crash, and no hang.
func TestBoltSurvivesAFlippedBitInAnyPage(t *testing.T) {
	path := boltPath(t)
	store, closeAll, err := connect(path, "", mercure.Retention{})
	records := make([]mercure.Record, 150)
	for i := range records {
		records[i] = mercure.Record{ID: fmt.Sprintf("id-%020d", i), Data: "x"}
	}
	must(must(store, err).Append(t.Context(), records))
	closeAll()
	good, refused := must(os.ReadFile(path)), 0
	for start := 2 * os.Getpagesize(); start < len(good); start += os.Getpagesize() {
		for offset := 8; offset < 32 && good[start+8] != 0; offset++ { // the page's header and first element
			bad := bytes.Clone(good)
			bad[start+offset] ^= 1 << (offset % 5)
			copied := boltPath(t)
			check(t, os.WriteFile(copied, bad, 0o600))
			if store, closeAll, err := connect(copied, "", mercure.Retention{}); err != nil {
				refused++
			} else {
				got, _, err := store.Read(t.Context(), mercure.Range{Count: 1000, Bytes: 1000})
				closeAll()
				if err != nil || !slices.Equal(got, records) {
					t.Errorf("with byte %d damaged, read %d records, %v", start+offset, len(got), err)
				}
			}
		}
	}
	if refused == 0 {
		t.Error("no damage was found")
	}
}

func TestBoltSharesCommitsAndStopsGrowing(t *testing.T) {
	path := boltPath(t)
	var commits atomic.Int64
	hub := newHub(t, open(t, path, "", mercure.Retention{Count: 500}), mercure.WithObserver(mercure.Observer{
		Store: func(operation string, _ time.Duration, _ error) {
			if operation == "append" {
				commits.Add(1)
			}
		},
	}))
	size := func(each int) int64 {
		var wg sync.WaitGroup
		for range 50 {
			wg.Go(func() {
				for range each {
					must(hub.Publish(t.Context(), mercure.Update{Topic: "a", Data: strings.Repeat("x", 500)}))
				}
			})
		}
		wg.Wait()
		return must(os.Stat(path)).Size()
	}
	// bbolt doubles a small file, so one step is allowed; without reuse it would take three.
	if early, late := size(20), size(200); late > 2*early || commits.Load() > 11_000/2 {
		t.Errorf("the file went from %d to %d bytes, in %d commits", early, late, commits.Load())
	}
}

func TestBoltDropsABoundedAmountInEachCall(t *testing.T) {
	t.Parallel()
	expectGradualTrim(t, boltPath(t), mercure.Retention{Count: 5})
}

func TestBoltOpensAFileRestoredInPlaceOfOneWithADamagedFreelist(t *testing.T) {
	path := boltPath(t)
	withHub(t, path, func(hub *mercure.Hub) { publishRetrying(t, hub, "1", "2") })
	good := must(os.ReadFile(path))
	bad := bytes.Clone(good)
	for flags := 8; flags < len(bad); flags += os.Getpagesize() {
		if isFreelist := binary.NativeEndian.Uint16(bad[flags:]) == 0x10; isFreelist {
			binary.NativeEndian.PutUint16(bad[flags:], 0x02)
		}
	}
	check(t, os.WriteFile(path, bad, 0o600))
	expectOpenError(t, path, "damaged")
	check(t, os.WriteFile(path, good, 0o600))
	withHub(t, path, func(hub *mercure.Hub) { expect(t, replay(t, hub, mercure.Earliest), "1 2") })
}
