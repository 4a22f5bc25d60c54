package shared

import (
	"context"
	"fmt"
	"math"
	"sync/atomic"
	"time"

	"github.com/mercure/mercure"
)

// RetentionText returns the retention as every store saves it: Count, Bytes, Age in milliseconds, Values and
// ValueBytes, with spaces between them.
func (s *Settings) RetentionText() string {
	r := s.Retention
	return fmt.Sprintf("%d %d %d %d %d", r.Count, r.Bytes, s.MaxAgeMillis(), r.Values, r.ValueBytes)
}

// RetentionInEffect returns the retention of a log that has this text saved, which is empty if it has none.
func (s *Settings) RetentionInEffect(saved string) (r mercure.Retention, err error) {
	if saved == "" {
		return s.Retention, nil
	}
	var millis int64
	_, err = fmt.Sscan(saved, &r.Count, &r.Bytes, &millis, &r.Values, &r.ValueBytes)
	if err != nil || min(int64(r.Count), r.Bytes, int64(r.Values), r.ValueBytes) <= 0 || millis < 0 {
		return r, fmt.Errorf("the saved retention %q is damaged; pass WithRetention to replace it", saved)
	}
	r.Age = time.Duration(min(millis, math.MaxInt64/int64(time.Millisecond))) * time.Millisecond
	return r, nil
}

// RetentionWarning returns the warning for a store whose retention has replaced a saved one, or "" if that changed nothing.
func (s *Settings) RetentionWarning(store, previous string) string {
	if previous == "" || previous == s.RetentionText() {
		return ""
	}
	old, _ := s.RetentionInEffect(previous)
	return fmt.Sprintf("%s: WithRetention has replaced the log's retention %+v with %+v, for all processes; "+
		"if that was not meant, give them all the same one, or give it to only one", store, old, s.Retention)
}

// A RetentionSaver keeps a given retention saved with a log that several processes share. It is safe for
// concurrent use, once its exported fields are set.
type RetentionSaver struct {
	Store    string // the name of the store's package
	Settings *Settings
	// Write saves the retention, unless the log has one and replace is false. It returns the one that the log had.
	Write func(ctx context.Context, replace bool) (previous string, err error)

	// warning is nil until a write has succeeded. From then on this process leaves the retention to those that start later.
	warning atomic.Pointer[string]
}

// Save saves the retention if one was given. A store calls it as it opens, and again whenever the log may have lost
// the retention. It ignores errors, since a store that takes no writes can still be read, and the next call tries again.
func (r *RetentionSaver) Save(ctx context.Context) {
	if !r.Settings.RetentionGiven {
		return
	}
	if previous, err := r.Write(ctx, r.warning.Load() == nil); err == nil {
		r.warning.CompareAndSwap(nil, new(r.Settings.RetentionWarning(r.Store, previous)))
	}
}

// Warnings returns a warning if Save has replaced another retention.
func (r *RetentionSaver) Warnings() []string {
	if warning := r.warning.Load(); warning != nil && *warning != "" {
		return []string{*warning}
	}
	return nil
}
