package feed

import (
	"slices"
	"time"
)

const (
	timelineStep    = 200 * time.Millisecond
	timelineSamples = 1024 // with the step, that is over three minutes of a busy log
)

// A timeline remembers how far this node had followed the log at recent moments. Feed.mu guards it.
type timeline struct {
	samples []timelineSample // oldest first
	// stepEnd is the time until which a new head replaces the newest sample.
	stepEnd time.Time
}

// A timelineSample says that every record up to head had been published by a certain time.
type timelineSample struct {
	at   time.Time
	head uint64
}

func (t *timeline) add(now time.Time, head uint64) {
	last := len(t.samples) - 1
	switch {
	case last >= 0 && t.samples[last].head == head:
	case now.Before(t.stepEnd):
		t.samples[last] = timelineSample{now, head}
	default:
		if len(t.samples) == timelineSamples {
			t.samples = slices.Delete(t.samples, 0, 1)
		}
		t.samples = append(t.samples, timelineSample{now, head})
		if last >= 0 { // the first sample stays, since nothing else tells of the time when the node started
			t.stepEnd = now.Add(timelineStep)
		}
	}
}

// headAt returns a sequence number up to which every record was published before a moment. It is at most a
// step out of date. known is false if the timeline does not reach back that far.
func (t *timeline) headAt(moment time.Time) (head uint64, known bool) {
	later, _ := slices.BinarySearchFunc(t.samples, moment, func(s timelineSample, moment time.Time) int { return s.at.Compare(moment) })
	if later == 0 {
		return 0, false
	}
	return t.samples[later-1].head, true
}
