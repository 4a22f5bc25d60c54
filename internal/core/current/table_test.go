package current

import (
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"

	"github.com/mercure/mercure/internal/core/history"
	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/core/tuning"
	"github.com/mercure/mercure/internal/match"
	"github.com/mercure/mercure/internal/testkit"
)

var compiler = match.Compiler{Base: testkit.Must(match.NewBase("http://hub.test/hub")), MaxSelectors: 10, MaxURLPatterns: 10, MaxBytes: 100}

// Snapshots are read long after they were taken, and held to a plain list of the values.
func TestASnapshotIsWhatMatchedWhenItWasTaken(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	keys := history.New(history.Config{Base: compiler.Base, Sizes: tuning.Default()}, 0, nil, position.Extent{})
	defer keys.Close()
	table := New(Config{Monitor: &Monitor{Log: slog.New(slog.DiscardHandler)}}, keys.KeysOf, position.Extent{})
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
		interest := history.NewInterest(selectors, match.Set{}, false, &match.NewTopics("/hub/")[0])
		snapshot, head := table.Snapshot(keys.ValueKeys(&interest, nil), from-1, nil), x.Head
		checks = append(checks, func() {
			var got []*record.Entry
			for v := snapshot.Next(); v != nil; v = snapshot.Next() {
				if selectors.MatchesAny(v.Topics) {
					got = append(got, v)
				} else if len(v.Alternates) < 40 { // those with more are in shared lists
					t.Errorf("%v had to look at %s", specs, v.Topic)
				}
			}
			if !slices.Equal(got, want) {
				t.Fatalf("at %d, %v got %d values, want %d", head, specs, len(got), len(want))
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

func TestValuesWithManyAlternatesAreFoundByTheirKeys(t *testing.T) {
	keys := history.New(history.Config{Base: compiler.Base, Sizes: tuning.Default()}, 0, nil, position.Extent{})
	defer keys.Close()
	table := New(Config{}, keys.KeysOf, position.Extent{})
	defer table.Close()
	for n := range uint64(2000) {
		u := record.Update{Topic: fmt.Sprint("/docs/", n), Data: "x", Private: n >= 21, Retain: true}
		for user := range uint64(30) {
			u.Alternates = append(u.Alternates, fmt.Sprintf("/users/%d/docs/%d", n+user, n))
		}
		e := record.New(record.Published, u, "")
		e.Seq = n + 1
		table.Add([]*record.Entry{e}, position.Extent{Head: e.Seq})
	}
	var candidates []int
	for n := range 21 {
		selectors := testkit.Must(compiler.Compile([]match.Spec{{Kind: match.Exact, Text: fmt.Sprint("/docs/", n)}}))
		interest := history.NewInterest(selectors, match.Set{}, false, &match.NewTopics("/hub/")[0])
		snapshot, count := table.Snapshot(keys.ValueKeys(&interest, nil), 0, nil), 0
		for snapshot.Next() != nil {
			count++
		}
		candidates = append(candidates, count)
	}
	everything := history.NewInterest(testkit.Must(compiler.Compile([]match.Spec{match.Wildcard})), match.Set{}, false, &match.NewTopics("/hub/")[0])
	public, private := keys.ValueKeys(&everything, nil), keys.KeysOf(table.set.byTopic["/docs/1999"].Entry)
	for _, k := range public {
		if slices.ContainsFunc(private, func(other history.Key) bool { return k^other < 4 && sharedList(k) == sharedList(other) }) {
			t.Error("a public key shares its list with the private key of the same topics")
		}
	}
	// A key may share its list with a popular one, so this goes by the median.
	if slices.Sort(candidates); candidates[0] < 1 || candidates[10] > 100 {
		t.Errorf("finding one value of 2,000 took these numbers of candidates: %v", candidates)
	}
}
