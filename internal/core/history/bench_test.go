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

// The heap that the index of 100,000 records takes, each on a topic of its own.
func BenchmarkIndexMemory(b *testing.B) {
	for name, topic := range map[string]func(n string) string{
		"name":  func(n string) string { return "user" + n },
		"path":  func(n string) string { return "/books/" + n },
		"URL":   func(n string) string { return "https://example.com/users/" + n + "/orders/" + n },
		"worst": func(n string) string { return "/" + n + "/x/../" + strings.Repeat("é/", 100) },
	} {
		b.Run(name, func(b *testing.B) {
			entries, z := make([]*record.Entry, 100_000), tuning.Default()
			for i := range entries {
				entries[i] = entry(uint64(i+1), topic(strconv.Itoa(i)))
			}
			for b.Loop() {
				var list segments
				before, h := heap(), newHasher(base)
				for chunk := range slices.Chunk(entries, z.Unindexed) {
					list = list.withNewer(h.segments(slices.Values(chunk))[0], 0, z.SegmentKeys)
				}
				b.ReportMetric((heap()-before)/float64(len(entries)), "B/record")
				runtime.KeepAlive(list)
			}
			runtime.KeepAlive(entries)
		})
	}
}

func heap() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}
