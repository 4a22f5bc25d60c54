package inspect

import (
	"slices"
	"sync"
	"time"

	"github.com/mercure/mercure"
)

// These limits apply to each of an updateLog's three parts: recent, shown and shownBefore.
const (
	maxUpdates = 4000
	maxBytes   = 8 << 20
)

// An item is an update or a current value that a page can pick. It does not change.
type item struct {
	mercure.Update
	number            uint64    // counts from 1
	at                time.Time // when it reached this node; zero for a value
	reached, withheld int       // the numbers of matching subscribers that may and may not read it
}

func (i *item) size() int {
	size := len(i.Topic) + len(i.Data) + len(i.ID) + len(i.Type)
	for _, text := range slices.Concat(i.Alternates, i.Targets) {
		size += 16 + len(text)
	}
	return size
}

// An updateLog holds the newest updates, and the items that pages have shown. Shown items are
// kept longer, so that one can be picked on a paused page however busy the hub is.
type updateLog struct {
	mu         sync.Mutex
	lastNumber uint64 // the newest item's number
	traced     uint64 // the number of updates added so far

	recent      []*item
	recentBytes int

	// When shown is full it becomes shownBefore, and the previous shownBefore is dropped.
	shown, shownBefore map[uint64]*item
	shownBytes         int
}

func (l *updateLog) add(u mercure.Update, reached, withheld int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.lastNumber++
	l.traced++
	added := &item{u, l.lastNumber, time.Now(), reached, withheld}
	l.recent = append(l.recent, added)
	l.recentBytes += added.size()
	for len(l.recent) > maxUpdates || len(l.recent) > 1 && l.recentBytes > maxBytes {
		l.recentBytes -= l.recent[0].size()
		l.recent[0] = nil
		l.recent = l.recent[1:]
	}
}

// newest returns a copy of the recent items, and the number of updates added so far.
func (l *updateLog) newest() (items []*item, traced uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.recent), l.traced
}

// markShown keeps an item so that it can be picked, and gives it a number if it has none.
func (l *updateLog) markShown(i *item) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if i.number == 0 {
		l.lastNumber++
		i.number = l.lastNumber
	}
	if l.shown[i.number] != nil {
		return
	}
	if l.shown == nil || len(l.shown) >= maxUpdates || l.shownBytes > maxBytes {
		l.shownBefore, l.shown, l.shownBytes = l.shown, map[uint64]*item{}, 0
	}
	l.shown[i.number] = i
	l.shownBytes += i.size()
}

// find returns an item that has been shown, or nil.
func (l *updateLog) find(number uint64) *item {
	l.mu.Lock()
	defer l.mu.Unlock()
	if i := l.shown[number]; i != nil {
		return i
	}
	return l.shownBefore[number]
}

func (l *updateLog) clear() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.recent, l.recentBytes, l.shown, l.shownBefore = nil, 0, nil, nil
}
