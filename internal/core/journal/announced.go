package journal

import (
	"cmp"
	"slices"
	"time"

	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/record"
)

const (
	// maxEarlyCommits is how many commits may wait for the records before them.
	maxEarlyCommits = 64
	// maxAnnouncementWait is how long this node's own commit waits for the announcements of those before it,
	// which were sent before its reply, until it reads them.
	maxAnnouncementWait = 20 * time.Millisecond
)

// announced is the state of a journal that follows announcements. Journal.mu guards all but wakeFollower.
type announced struct {
	// early has commits of the sink's epoch that do not yet continue its log, in order.
	early []earlyCommit

	// mustRead and hintedHead are why the follower should read: the log may have changed in some way, or
	// may have reached a sequence number. They are cleared when it starts to read.
	mustRead     bool
	hintedHead   uint64
	wakeFollower chan struct{}

	// arriving is false until an announcement has come, and from when one was waited for in vain.
	arriving bool
	// reached, if not nil, is closed when the sink has the record awaited. Only the committer waits.
	reached chan struct{}
	awaited uint64

	lastAdvance time.Time // when the sink last got a commit without a read
	lastRead    time.Time // only the follower uses it
}

// An earlyCommit is a commit that the store has confirmed, by an announcement or by its reply.
type earlyCommit struct {
	entries []*record.Entry
	extent  position.Extent
}

// handleAnnouncement uses an announcement's records if they continue the sink's log exactly, now or once the
// records before them have come. Otherwise it has the follower read.
func (j *Journal) handleAnnouncement(a Announcement) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.ctx.Err() != nil {
		return
	}
	j.announced.arriving = j.announced.arriving || a.Extent.Epoch != 0
	if len(a.Records) > 0 && a.Extent.Epoch == j.followed.Epoch && a.Extent.Head > j.followed.Head {
		commit := earlyCommit{extent: a.Extent, entries: make([]*record.Entry, len(a.Records))}
		commit.extent.Ancestors = j.followed.Ancestors // they are fixed for an epoch
		for i, r := range a.Records {
			commit.entries[i] = j.Decode(r)
		}
		j.lossDetector.checkReply(nil, commit.extent)
		j.addEarly(commit)
	}
	j.readIfBehindLocked(a.Extent.End())
}

// addEarly gives the sink a commit of its epoch as soon as it can. The caller holds j.mu.
func (j *Journal) addEarly(commit earlyCommit) {
	early := j.announced.early
	i, _ := slices.BinarySearchFunc(early, commit.extent.Head, func(c earlyCommit, head uint64) int { return cmp.Compare(c.extent.Head, head) })
	early = slices.Insert(early, i, commit)
	if len(early) > maxEarlyCommits {
		early = slices.Delete(early, maxEarlyCommits, len(early))
	}
	j.announced.early = early
	j.deliverEarly()
}

// deliverEarly gives the sink the commits that now continue its log, and discards those that never will. It
// follows every change of j.followed. The caller holds j.mu.
func (j *Journal) deliverEarly() {
	a := &j.announced
	used := 0
	for _, commit := range a.early {
		if commit.extent.Epoch == j.followed.Epoch && commit.extent.Head > j.followed.Head {
			if commit.entries[0].Seq > j.followed.Head+1 || j.lossDetector.hasUnreported() {
				break
			}
			j.advance(commit.entries, commit.extent)
			a.lastAdvance = time.Now()
		}
		used++
	}
	a.early = slices.Delete(a.early, 0, used)
	if a.reached != nil && j.followed.Head >= a.awaited {
		close(a.reached)
		a.reached = nil
	}
}

// deliverAfterAnnouncements is for a commit of this node that other nodes' commits have come before. It
// reports whether the sink has received it, and otherwise the caller must read.
func (j *Journal) deliverAfterAnnouncements(entries []*record.Entry, extent position.Extent) bool {
	a, reached := &j.announced, make(chan struct{})
	j.mu.Lock()
	canWait := a.arriving && extent.Epoch == j.followed.Epoch
	if canWait {
		a.reached, a.awaited = reached, extent.Head
		j.addEarly(earlyCommit{entries, extent})
	}
	j.mu.Unlock()
	if !canWait {
		return false
	}
	timeout := time.NewTimer(maxAnnouncementWait)
	defer timeout.Stop()
	select {
	case <-reached:
	case <-timeout.C:
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	a.reached = nil
	a.arriving = j.followed.Contains(extent.End())
	return a.arriving
}

// readIfBehind has the follower read, unless the sink has the log up to a position.
func (j *Journal) readIfBehind(p position.Position) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.readIfBehindLocked(p)
}

func (j *Journal) readIfBehindLocked(p position.Position) {
	a := &j.announced
	switch {
	case j.followed.Contains(p):
		return
	case p.Epoch == j.followed.Epoch:
		a.hintedHead = max(a.hintedHead, p.Seq)
	default:
		a.mustRead = true
	}
	select {
	case a.wakeFollower <- struct{}{}:
	default:
	}
}

// awaitReadNeeded returns once the follower should read, or the journal is closed. polled says that the only
// reason is the time that has passed.
func (j *Journal) awaitReadNeeded() (polled bool) {
	for j.ctx.Err() == nil {
		hinted, untilPoll := j.takeHints()
		if hinted || untilPoll <= 0 {
			j.announced.lastRead = time.Now()
			return !hinted
		}
		timer := time.NewTimer(untilPoll)
		select {
		case <-j.announced.wakeFollower:
		case <-timer.C:
		case <-j.ctx.Done():
		}
		timer.Stop()
	}
	return false
}

// takeHints clears the hints, and reports whether they call for a read. It also returns the time until the
// next poll. A commit puts that off, but the store is read every pollInterval in any case, since
// announcements may be coming from a server that has been replaced.
func (j *Journal) takeHints() (hinted bool, untilPoll time.Duration) {
	j.mu.Lock()
	defer j.mu.Unlock()
	a := &j.announced
	hinted = a.mustRead || a.hintedHead > j.followed.Head
	a.mustRead, a.hintedHead = false, 0
	sinceRead := time.Since(a.lastRead)
	quiet := min(sinceRead, time.Since(a.lastAdvance))
	return hinted, min(cmp.Or(j.config.Announcer.PollInterval, pollInterval)-quiet, pollInterval-sinceRead)
}
