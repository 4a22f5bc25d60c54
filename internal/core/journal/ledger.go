package journal

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/record"
)

// A ledger holds the store to what it has said. The package's doc has the rules.
type ledger struct {
	mu sync.Mutex
	// claims are the replies that no other continues. There is one, except around
	// a failover.
	claims []position.Extent
	debt   debt
}

// A debt is the Loss record that the node has yet to write. The zero debt is none.
type debt struct {
	// losses counts the claims that were found broken since the last was written.
	losses int
	// last is the newest of them.
	last position.Position
}

// open appends the claims that a call which begins now must honour. A claim that
// comes during the call may be newer than its reply, and so says nothing of it.
func (l *ledger) open(before []position.Extent) []position.Extent {
	l.mu.Lock()
	defer l.mu.Unlock()
	return append(before, l.claims...)
}

// enter judges a reply by what open returned before its call, and keeps it.
func (l *ledger) enter(before []position.Extent, reply position.Extent) {
	if reply.Epoch == 0 {
		return // it names no log
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	claims := l.claims
	for _, claim := range before {
		// Unless it is still held, a call beside this one has found it broken.
		held := slices.ContainsFunc(claims, func(c position.Extent) bool { return c.Continues(claim) })
		if held && !reply.Continues(claim) {
			l.debt = debt{l.debt.losses + 1, claim.End()}
			claims = slices.DeleteFunc(claims, func(c position.Extent) bool { return c.End() == claim.End() })
		}
	}
	claims = slices.DeleteFunc(claims, reply.Continues)
	if !slices.ContainsFunc(claims, func(c position.Extent) bool { return c.Continues(reply) }) {
		claims = append(claims, reply)
	}
	l.claims = claims
}

func (l *ledger) owed() debt {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.debt
}

func (l *ledger) owes() bool { return l.owed().losses > 0 }

// settle takes off a debt that was paid. What was found meanwhile is still owed.
func (l *ledger) settle(paid debt) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.debt.losses -= paid.losses
}

// testify writes the Loss record that the node owes, if any.
func (j *Journal) testify(ctx context.Context) error {
	if !j.ledger.owes() {
		return nil
	}
	if err := j.testifying.take(ctx); err != nil {
		return err
	}
	defer j.testifying.release()
	owed := j.ledger.owed()
	if owed.losses == 0 {
		return nil
	}
	// Nodes that knew of the very same records need only one report between them.
	// One that knew of more must make its own, since those may have been written
	// after the first report.
	id := fmt.Sprintf("%s-loss-%d-%d", position.CursorPrefix, owed.last.Epoch, owed.last.Seq)
	reported := false
	if owed.losses == 1 {
		_, reported, _ = j.Find(ctx, id) // if that fails, a second report does no harm
	}
	if !reported {
		if _, err := j.write(ctx, []Record{Stored(record.New(record.Loss, record.Update{ID: id}, ""))}); err != nil {
			return fmt.Errorf("the store has lost records, and does not take the report of it: %w", err)
		}
		j.config.Log.Error("mercure: the store has lost records that it had acknowledged; subscribers are told of a gap")
	}
	j.ledger.settle(owed)
	return nil
}
