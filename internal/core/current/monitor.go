package current

import (
	"log/slog"
	"slices"
	"sync/atomic"
	"time"

	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/fault"
)

// A Monitor warns of changes to current values that subscribers are not told of. It logs each kind at
// most once per minute. It outlives the tables that call it, and they call it one at a time.
type Monitor struct {
	Log *slog.Logger

	evictions                       atomic.Uint64
	evictionLogged, narrowingLogged time.Time
}

// Evictions returns how many values have been evicted.
func (m *Monitor) Evictions() uint64 { return m.evictions.Load() }

func mayLogAgain(last time.Time) bool { return last.IsZero() || time.Since(last) >= time.Minute }

func (m *Monitor) evicted(n int) {
	total := m.evictions.Add(uint64(n))
	if n > 0 && mayLogAgain(m.evictionLogged) {
		m.evictionLogged = time.Now()
		m.Log.Warn("mercure: the oldest current values are being dropped; remove those that are not needed, or raise Retention.Values or Retention.ValueBytes", "total", total)
	}
}

// replaced is told of a retained update that has replaced or removed a value.
func (m *Monitor) replaced(old, update *record.Entry) {
	if !mayLogAgain(m.narrowingLogged) {
		return
	}
	if cause := narrowing(old, update); cause != "" {
		m.narrowingLogged = time.Now()
		m.Log.Warn("mercure: a retained update does not reach all who had the topic's last value, so they keep that value; "+
			"first remove it with an update that has the same Alternates, Targets and Private",
			"topic", fault.Quote(update.Topic), "cause", cause)
	}
}

// narrowing returns why some subscribers that got the old value may not get the update, or "".
func narrowing(old, update *record.Entry) string {
	switch {
	case !includes(update.Alternates, old.Alternates):
		return "it lacks an alternate topic"
	case update.Private && !old.Private:
		return "it is private, and the value was public"
	case len(update.Targets) > 0 && (len(old.Targets) == 0 || !includes(update.Targets, old.Targets)):
		return "it has fewer targets"
	}
	return ""
}

func includes(list, names []string) bool {
	if len(names) == 0 || slices.Equal(list, names) {
		return true
	}
	sorted := slices.Sorted(slices.Values(list))
	for _, name := range names {
		if _, found := slices.BinarySearch(sorted, name); !found {
			return false
		}
	}
	return true
}
