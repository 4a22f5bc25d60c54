package stream

import (
	"bytes"
	"testing"

	"github.com/mercure/mercure/internal/core/feed"
	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/transport/draft"
)

func at(seq uint64) position.Position { return position.Position{Epoch: 1, Seq: seq} }

func hasCursor(b []byte, seq uint64) bool { return bytes.Contains(b, []byte(at(seq).Cursor())) }

func TestACursorFollowsAnIDThatMayNotBeUnique(t *testing.T) {
	for _, generated := range []bool{true, false} {
		ev := Events{Format: draft.Format{Cursors: draft.BareCursors}}
		e := record.New(record.Published, record.Update{Topic: "/a", ID: "1"}, "")
		e.GeneratedID = generated
		ev.Update(e)
		if b, _ := ev.Idle(at(1), false); hasCursor(b, 1) == generated {
			t.Errorf("after an id with GeneratedID %v it sends %q", generated, b)
		}
	}
}

func TestAHeartbeatIsACursorOnlyIfThatHasMoved(t *testing.T) {
	ev := Events{Format: draft.Format{Cursors: draft.NamedCursors}}
	ev.open(at(1), false)
	unmoved, _ := ev.Idle(at(1), true)
	moved, _ := ev.Idle(at(2), true)
	if !bytes.Equal(unmoved, heartbeatComment) || !hasCursor(moved, 2) {
		t.Errorf("it sends %q, and then %q", unmoved, moved)
	}
}

func TestAClientThatTakesNoGapEventIsNotMovedPastTheGap(t *testing.T) {
	for _, gaps := range []bool{true, false} {
		ev := Events{Format: draft.Format{Cursors: draft.BareCursors, Gaps: gaps}}
		b, last := ev.Gap(at(9))
		b = append(b, ev.End(at(9), feed.Shutdown)...)
		if last == gaps || hasCursor(b, 9) != gaps || bytes.Contains(b, []byte(gapData)) != gaps {
			t.Errorf("with Gaps %v it sends %q, and last is %v", gaps, b, last)
		}
	}
}
