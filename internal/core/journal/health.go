package journal

import (
	"context"
	"sync"
	"time"

	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/fault"
)

const (
	checkInterval   = time.Minute
	recheckInterval = time.Second // while writes fail
	maxWarnings     = 100
)

// health tracks whether the store accepts writes.
type health struct {
	failed chan struct{} // wakes watchWrites when writes begin to fail

	mu sync.Mutex
	// failing is true if the last append or check failed, and appendFailed if the last append did.
	// Only a successful append clears appendFailed.
	failing, appendFailed bool
	warned                map[string]bool // the warnings that have been logged
}

// Health returns nil if the store can be read and accepts writes.
func (j *Journal) Health(ctx context.Context) error {
	read := j.Sync
	if j.config.AppendOnly {
		read = j.ping
	}
	if err := read(ctx); err != nil {
		return err
	}
	err := j.checkWrites(ctx)
	switch {
	case err == nil:
		return nil
	case j.ctx.Err() != nil:
		return fault.HubClosed
	}
	return fault.Unavailable.Wrap("the store takes no writes", err)
}

// ping calls the store without reading a record. Our stores start to listen for changes only at the first Read.
func (j *Journal) ping(ctx context.Context) error {
	if j.ctx.Err() != nil {
		return fault.HubClosed
	}
	if _, _, err := j.Find(ctx, position.CursorPrefix+"-ping"); err != nil {
		return err
	}
	_ = j.reportLoss(ctx) // if this fails, the next append tries again
	return nil
}

// checkWrites runs the store's own check. If the last append failed, it also tries an append, with
// a record that every node ignores and that pushes no update out of the history.
func (j *Journal) checkWrites(ctx context.Context) error {
	if j.config.Check != nil {
		bounded, cancel := context.WithTimeout(ctx, storeTimeout)
		defer cancel()
		warnings, err := j.config.Check(bounded)
		j.warn(warnings)
		if err != nil {
			if ctx.Err() == nil {
				j.setFailing(err)
			}
			return err
		}
	}
	j.health.mu.Lock()
	appendFailed := j.health.appendFailed
	j.health.mu.Unlock()
	if !appendFailed {
		j.setFailing(nil)
		return nil
	}
	return j.Append(ctx, record.New(record.PresenceNote, record.Update{}, ""))
}

// watchWrites checks the store periodically, so that failures and recoveries are logged even when
// nobody publishes or calls Health.
func (j *Journal) watchWrites() {
	for {
		interval := checkInterval
		j.health.mu.Lock()
		if j.health.failing {
			interval = recheckInterval
		}
		j.health.mu.Unlock()
		select {
		case <-time.After(interval):
			if j.config.AppendOnly {
				_ = j.ping(j.ctx) // or the store might forget the last epoch that this node knows, which would look like a loss
			}
			_ = j.checkWrites(j.ctx)
		case <-j.health.failed:
		case <-j.ctx.Done():
			return
		}
	}
}

func (j *Journal) noteAppend(err error) {
	j.health.mu.Lock()
	j.health.appendFailed = err != nil
	j.health.mu.Unlock()
	j.setFailing(err)
}

// setFailing records whether writes are failing, and logs any change.
func (j *Journal) setFailing(err error) {
	h := &j.health
	failing := err != nil
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.failing == failing || j.ctx.Err() != nil {
		return
	}
	h.failing = failing
	if !failing {
		j.config.Log.Info("mercure: the store takes writes again")
		return
	}
	j.config.Log.Error("mercure: the store takes no writes, so publishing fails", "error", err)
	select {
	case h.failed <- struct{}{}:
	default:
	}
}

func (j *Journal) warn(warnings []string) {
	h := &j.health
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, warning := range warnings {
		if !h.warned[warning] && len(h.warned) < maxWarnings {
			h.warned[warning] = true
			j.config.Log.Warn("mercure: the store's set-up needs attention", "warning", warning)
		}
	}
}
