package inspect

import (
	"slices"
	"sync"
	"time"

	"github.com/mercure/mercure"
)

// The most that each of an updateLog's three parts holds.
const (
	mostUpdates = 4000
	mostBytes   = 8 << 20
)

// An item is an update or a current value that a page can pick. It does not change.
type item struct {
	mercure.Update
	number            uint64    // counts from 1
	at                time.Time // when it reached this node; zero for a value
	reached, withheld int
}

func (i *item) size() int {
	size := len(i.Topic) + len(i.Data) + len(i.ID) + len(i.Type)
	for _, text := range slices.Concat(i.Alternates, i.Targets) {
		size += 16 + len(text)
	}
	return size
}

// An updateLog has the newest updates, and those that pages have been shown. The second kind
// last longer, so that one can be picked on a paused page however fast the hub is.
type updateLog struct {
	mu     sync.Mutex
	last   uint64 // the newest item's number
	traced uint64 // how many updates there have been

	recent      []*item
	recentBytes int

	// When shown is full it becomes shownBefore, and what that had is forgotten.
	shown, shownBefore map[uint64]*item
	shownBytes         int
}

func (l *updateLog) add(u mercure.Update, reached, withheld int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.last++
	l.traced++
	added := &item{u, l.last, time.Now(), reached, withheld}
	l.recent = append(l.recent, added)
	l.recentBytes += added.size()
	for len(l.recent) > mostUpdates || len(l.recent) > 1 && l.recentBytes > mostBytes {
		l.recentBytes -= l.recent[0].size()
		l.recent[0] = nil
		l.recent = l.recent[1:]
	}
}

// newest returns a copy of the recent items, and how many updates there have been.
func (l *updateLog) newest() (items []*item, traced uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.recent), l.traced
}

// show keeps an item for picking, and numbers it if it is new.
func (l *updateLog) show(i *item) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if i.number == 0 {
		l.last++
		i.number = l.last
	}
	if l.shown[i.number] != nil {
		return
	}
	if l.shown == nil || len(l.shown) >= mostUpdates || l.shownBytes > mostBytes {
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
