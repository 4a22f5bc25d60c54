package simulation

import (
	"encoding/json"
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/mercure/mercure/internal/testkit"
)

var mutants = flag.Bool("mutants", false, "check that the simulation fails on hubs with a rule taken out")

// Each case builds the hub with one line changed, and runs the quick set on that.
func TestCheckerCatchesAHubWithARuleTakenOut(t *testing.T) {
	if !*mutants {
		t.Skip("this compiles the hub many times; pass -mutants")
	}
	const silentLoss = "untold|unrevoked"
	for _, m := range []struct{ name, file, rule, without, verdict string }{
		{
			"only the first witness of an epoch reports", "core/journal/loss.go",
			"pending.last.Epoch, pending.last.Seq)", "pending.last.Epoch, 0)", silentLoss,
		},
		{
			"an epoch that is gone altogether is not reported", "core/journal/loss.go",
			"d.pending = pendingLoss{d.pending.count + 1, claim.End()}",
			"if _, ok := reply.Ancestors[claim.Epoch]; ok { d.pending = pendingLoss{d.pending.count + 1, claim.End()} }", silentLoss,
		},
		{
			"what another epoch acknowledges is forgotten", "core/journal/store.go",
			"return j.call(ctx, \"append\", func(ctx context.Context) (position.Extent, error) {\n" +
				"\t\treturn j.config.Store.Append(ctx, records)\n\t})",
			"x, err := j.config.Store.Append(ctx, records); if err == nil && x.Epoch == j.progress().Epoch { j.lossDetector.checkReply(nil, x) }; return x, err", silentLoss,
		},
		{"an announcement need not continue the log", "core/journal/announced.go", "commit.entries[0].Seq > j.followed.Head+1 ||", "", "skipped|stale|diverged|replaced"},
		{"the store is not told of a key", "core/journal/store.go", "Unique: e.IsKeyed()", "Unique: false", "doubled"},
		{"ephemeral updates are replayed", "core/feed/handover.go", "after := head", "after := uint64(0)", "replayed"},
		{"a pass leaves out ephemeral updates", "core/feed/ephemeral.go", "s.view.Ephemeral(after, through)", "s.view.Ephemeral(through-1, through)", "withheld"},
		{"a note covers presence events", "core/journal/follow.go", "j.lastPresenceEvent = e.Seq", "", "skipped"},
		{"a gap brings no current values", "core/feed/member.go", "		m.requestAllValues()\n		return hasGap", "return hasGap", "stale"},
		{"a cursor forgets the values that are still to come", "core/feed/subscriber.go", "p.SnapshotFrom = m.snapshotFrom", "", "stale"},
		{"a revoked subscriber moves past the revocation", "core/feed/state.go", "return min(seq, st.stopAt)", "return seq", "skipped|stale"},
		{"a lost value is a gap", "core/feed/member.go", "matters(lost.Value) && !m.latest", "matters(lost.Value)", "false gap"},
		{"a lost value is not taken from the table", "core/feed/member.go", "m.snapshotFrom = m.start() + 1", "", "stale"},
		{"a cursor moves past lost values", "core/feed/member.go", "m.at = max(m.at, loss.After)", "m.at = max(m.at, loss.Through())", "stale|skipped"},
		{"evicting a lost value is no gap", "core/feed/member.go", "evictedThrough > m.start()", "false", "stale"},
		{"only a current value can replace another", "core/feed/values.go", "return v.Replaced(e, through)", "return false", "replaced"},
		{"values are complete though some were replaced", "core/feed/values.go", "s.pass.readyAt > s.pass.through", "false", "unready"},
		{"a held snapshot covers any loss", "core/feed/next.go", "covered && inMerge && effect == lostValues", "covered && (inMerge || true)", "stale|skipped|out of order"},
		{"members of a bundle share a position", "core/feed/member.go", "m.inbox.inPass && e.Seq > m.start()", "m.inbox.inPass", "diverged|out of order|replaced"},
		{"a bundle's loss is everyone's", "core/feed/routes.go", "return s.routes.selectors[m.number]", "return nil", "false gap"},
		{"a selector is read from its latest member on", "core/feed/routes.go", "min(since[i], m.start())", "m.start()", "skipped|stale"},
		{"the table forgets what it evicts", "core/history/table.go", "b.evicted = max(b.evicted, r.seq)", "", "skipped|stale"},
		{"what is dropped before it is indexed is nobody's", "core/history/unavailable.go", "min(through, s.index.from)", "0", "skipped|stale"},
		{"every drop is a gap", "core/history/unavailable.go", "min(through, s.index.from)", "through", "false gap"},
		{"a match is a right", "core/history/interest.go", "open || in.selectorsGranted ||", "open || true ||", "leaked"},
	} {
		t.Run(m.name, func(t *testing.T) {
			original := testkit.Must(filepath.Abs("../internal/" + m.file))
			source := string(testkit.Must(os.ReadFile(original)))
			if strings.Count(source, m.rule) != 1 {
				t.Fatalf("%s no longer has %q once", m.file, m.rule)
			}
			mutant, overlay := filepath.Join(t.TempDir(), "mutant.go"), filepath.Join(t.TempDir(), "overlay.json")
			testkit.Check(t, os.WriteFile(mutant, []byte(strings.Replace(source, m.rule, m.without, 1)), 0o600))
			testkit.Check(t, os.WriteFile(overlay, testkit.Must(json.Marshal(map[string]map[string]string{"Replace": {original: mutant}})), 0o600))
			out, _ := exec.Command("go", "test", "-vet=off", "-overlay", overlay, "-run", "TestPromisesHold", ".", "-rounds", "5000").CombinedOutput()
			verdict := regexp.MustCompile(`seed \d+: (client \d+: )?(` + m.verdict + `)`).Find(out)
			if verdict == nil {
				t.Fatalf("the simulation did not say %q:\n%s", m.verdict, out)
			}
			t.Logf("%s", verdict)
		})
	}
}
