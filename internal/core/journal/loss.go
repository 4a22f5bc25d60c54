package journal

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/record"
)

// A lossDetector checks that the records which the store has acknowledged are still in its log. The
// package documentation has the rules.
type lossDetector struct {
	mu sync.Mutex
	// claims are the replies that no other reply continues. There is only one, except around a
	// failover.
	claims  []position.Extent
	pending pendingLoss
}

// A pendingLoss describes the Loss record that the node has yet to write.
type pendingLoss struct {
	// count is the number of claims found broken since the last Loss record was written. If it is
	// zero, nothing is pending.
	count int
	// last is the end of the claim that was most recently found broken.
	last position.Position
}

// appendClaims appends to before the claims that the reply to a call which begins now must
// continue. A claim that arrives during the call may be newer than the reply, so the two are not
// compared.
func (d *lossDetector) appendClaims(before []position.Extent) []position.Extent {
	d.mu.Lock()
	defer d.mu.Unlock()
	return append(before, d.claims...)
}

// checkReply compares a reply with the claims that appendClaims returned before its call, notes any
// loss, and keeps the reply as a claim.
func (d *lossDetector) checkReply(before []position.Extent, reply position.Extent) {
	if reply.Epoch == 0 {
		return // the reply does not identify a log
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	claims := d.claims
	for _, claim := range before {
		// If the claim is no longer held, a concurrent call has already found it broken.
		held := slices.ContainsFunc(claims, func(c position.Extent) bool { return c.Continues(claim) })
		if held && !reply.Continues(claim) {
			d.pending = pendingLoss{d.pending.count + 1, claim.End()}
			claims = slices.DeleteFunc(claims, func(c position.Extent) bool { return c.End() == claim.End() })
		}
	}
	claims = slices.DeleteFunc(claims, reply.Continues)
	if !slices.ContainsFunc(claims, func(c position.Extent) bool { return c.Continues(reply) }) {
		claims = append(claims, reply)
	}
	d.claims = claims
}

func (d *lossDetector) unreported() pendingLoss {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.pending
}

func (d *lossDetector) hasUnreported() bool { return d.unreported().count > 0 }

// markReported subtracts the losses that have been reported. Any that were found in the meantime
// stay pending.
func (d *lossDetector) markReported(reported pendingLoss) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.pending.count -= reported.count
}

// reportLoss writes the pending Loss record, if there is one.
func (j *Journal) reportLoss(ctx context.Context) error {
	if !j.lossDetector.hasUnreported() {
		return nil
	}
	if err := j.reportingLoss.Lock(ctx); err != nil {
		return err
	}
	defer j.reportingLoss.Unlock()
	pending := j.lossDetector.unreported()
	if pending.count == 0 {
		return nil
	}
	// Nodes that knew of exactly the same records need only one report between them. A node that
	// knew of more must write its own, since those records may have been written after the first
	// report.
	id := fmt.Sprintf("%s-loss-%d-%d", position.CursorPrefix, pending.last.Epoch, pending.last.Seq)
	reported := false
	if pending.count == 1 {
		_, reported, _ = j.Find(ctx, id) // if that fails, a second report does no harm
	}
	if !reported {
		report := ToRecord(record.New(record.Loss, record.Update{ID: id}, ""))
		if _, err := j.write(ctx, []Record{report}); err != nil {
			return fmt.Errorf("the store has lost records, and does not take the report of it: %w", err)
		}
		j.config.Log.Error("mercure: the store has lost records that it had acknowledged; subscribers are told of a gap")
	}
	j.lossDetector.markReported(pending)
	return nil
}
