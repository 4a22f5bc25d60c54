package history

import (
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/core/tuning"
)

// BenchmarkIndexMemory measures the heap used by the index of 100,000 records, each with its own
// topic.
func BenchmarkIndexMemory(b *testing.B) {
	for name, topic := range map[string]func(n string) string{
		"name":  func(n string) string { return "user" + n },
		"path":  func(n string) string { return "/books/" + n },
		"URL":   func(n string) string { return "https://example.com/users/" + n + "/orders/" + n },
		"worst": func(n string) string { return "/" + n + "/x/../" + strings.Repeat("é/", 100) },
	} {
		b.Run(name, func(b *testing.B) {
			entries := make([]*record.Entry, 100_000)
			sizes := tuning.Default()
			for i := range entries {
				entries[i] = entry(uint64(i+1), topic(strconv.Itoa(i)))
			}
			for b.Loop() {
				var list segmentList
				before := heapInUse()
				h := newHasher(base)
				for chunk := range slices.Chunk(entries, sizes.UnindexedTopics) {
					list = list.withNewer(h.buildSegments(slices.Values(chunk))[0], 0, sizes.SegmentKeys)
				}
				b.ReportMetric((heapInUse()-before)/float64(len(entries)), "B/record")
				runtime.KeepAlive(list)
			}
			runtime.KeepAlive(entries)
		})
	}
}

func heapInUse() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}
