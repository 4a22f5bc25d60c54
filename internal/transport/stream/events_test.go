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
	for _, minted := range []bool{true, false} {
		f := Events{Format: draft.Format{Cursors: draft.BareCursors}}
		e := record.New(record.Published, record.Update{Topic: "/a", ID: "1"}, "")
		e.GeneratedID = minted
		f.Update(e)
		if b, _ := f.Idle(at(1), false); hasCursor(b, 1) == minted {
			t.Errorf("after an id with Minted %v it sends %q", minted, b)
		}
	}
}

func TestAHeartbeatIsACursorOnlyIfThatHasMoved(t *testing.T) {
	f := Events{Format: draft.Format{Cursors: draft.NamedCursors}}
	f.open(at(1), false)
	still, _ := f.Idle(at(1), true)
	moved, _ := f.Idle(at(2), true)
	if !bytes.Equal(still, comment) || !hasCursor(moved, 2) {
		t.Errorf("it sends %q, and then %q", still, moved)
	}
}

func TestAClientThatTakesNoGapEventIsNotMovedPastTheGap(t *testing.T) {
	for _, gaps := range []bool{true, false} {
		f := Events{Format: draft.Format{Cursors: draft.BareCursors, Gaps: gaps}}
		b, last := f.Gap(at(9))
		b = append(b, f.End(at(9), feed.Shutdown)...)
		if last == gaps || hasCursor(b, 9) != gaps || bytes.Contains(b, []byte(gapData)) != gaps {
			t.Errorf("with Gaps %v it sends %q, and last is %v", gaps, b, last)
		}
	}
}
