package current

import (
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"

	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/match"
	"github.com/mercure/mercure/internal/testkit"
)

var compiler = match.Compiler{Base: testkit.Must(match.NewBase("http://hub.test/hub")), MaxSelectors: 10, MaxURLPatterns: 10, MaxBytes: 100}

// Snapshots are read long after they were taken, and held to a plain list of the values.
func TestASnapshotIsWhatMatchedWhenItWasTaken(t *testing.T) {
	random, table := rand.New(rand.NewPCG(1, 1)), New(Config{Base: compiler.Base, Evicted: func(int) {}}, position.Extent{})
	defer table.Close()
	topic := func() string { return "/" + strconv.Itoa(random.IntN(5)) + "/" + strconv.Itoa(random.IntN(10)) }
	var (
		model  []*record.Entry
		x      position.Extent
		checks []func()
	)
	for range 3000 {
		u := record.Update{Topic: topic(), Retain: true, Data: []string{"", "a", "b"}[random.IntN(3)]}
		for range []int{0, 0, 1, 40}[random.IntN(4)] {
			u.Alternates = append(u.Alternates, topic())
		}
		e := record.New(record.Published, u, "")
		x.Head++
		e.Seq = x.Head
		model = slices.DeleteFunc(model, func(old *record.Entry) bool { return old.Topic == e.Topic })
		if e.SetsValue() {
			model = append(model, e)
		}
		if len(model) > 30 {
			x.Evicted, model = model[0].Seq, model[1:]
		}
		table.Add([]*record.Entry{e}, x)

		specs := []match.Spec{match.Read(match.Template, topic()), match.Read(match.Template, topic()[:3]+"{n}")}
		selectors, from := testkit.Must(compiler.Compile(specs)), x.Head-random.Uint64N(min(x.Head, 100))
		want := slices.DeleteFunc(slices.Clone(model), func(e *record.Entry) bool { return e.Seq < from || !selectors.MatchesAny(e.Topics) })
		snapshot := table.Snapshot(table.Query(selectors), from)
		checks = append(checks, func() {
			var got []*record.Entry
			for v := snapshot.Next(); v != nil; v = snapshot.Next() {
				if selectors.MatchesAny(v.Topics) {
					got = append(got, v)
				} else if len(v.Alternates) < 40 {
					t.Errorf("%v had to look at %s", specs, v.Topic)
				}
			}
			if !slices.Equal(got, want) {
				t.Fatalf("at %d, %v got %d values, want %d", snapshot.Head, specs, len(got), len(want))
			}
		})
	}
	for _, check := range checks {
		check()
	}
	for _, l := range table.set.lists {
		if l.dead > l.live || len(l.values) > 150 {
			t.Errorf("a list has %d values, with %d live and %d dead", len(l.values), l.live, l.dead)
		}
	}
}
