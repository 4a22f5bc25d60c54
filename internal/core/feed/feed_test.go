package feed

import (
	"cmp"
	"errors"
	"log/slog"
	"strconv"
	"strings"
	"testing"

	"github.com/mercure/mercure/internal/core/history"
	"github.com/mercure/mercure/internal/core/journal"
	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/core/tuning"
	"github.com/mercure/mercure/internal/fault"
	"github.com/mercure/mercure/internal/match"
	"github.com/mercure/mercure/internal/testkit"
)

var compiler = match.Compiler{Base: testkit.Must(match.NewBase("https://example.com/hub")), MaxSelectors: 10, MaxBytes: 100}

// A rig is a feed that the test gives its log, as a journal would.
type rig struct {
	*Feed
	t   *testing.T
	log position.Extent
}

func newRig(t *testing.T) *rig {
	j := journal.New(journal.Config{Log: slog.New(slog.DiscardHandler)}) // never started, as all is in the tail
	r := &rig{t: t, log: position.Extent{Epoch: 1}}
	r.Feed = New(Config{History: history.Config{Journal: j, Base: compiler.Base, Sizes: tuning.Default()}, PresencePath: "/hub/"})
	r.Restart(0, nil, r.log)
	t.Cleanup(func() { r.Close(false) })
	return r
}

func (r *rig) give(entries ...*record.Entry) {
	for _, e := range entries {
		r.log.Head++
		e.Seq = r.log.Head
	}
	r.Advance(entries, r.log)
}

func on(topic string) *record.Entry {
	return record.New(record.Published, record.Update{Topic: topic, Data: topic}, "")
}

// A probe is a subscriber that counts its wake-ups.
type probe struct {
	*Subscriber
	t     *testing.T
	wakes int
}

func (p *probe) Wake() { p.wakes++ }

func (r *rig) subscribe(template string, q Query) *probe {
	p := &probe{t: r.t}
	q.Selectors = testkit.Must(compiler.Compile([]match.Spec{match.Read(match.Template, template)}))
	q.Grant, q.Revocations = q.Selectors, cmp.Or(q.Revocations, r.Revocations())
	sub, _, err := r.Subscribe(r.t.Context(), q, p)
	testkit.Check(r.t, err)
	p.Subscriber = sub
	return p
}

// expect reads all that is ready, and checks the position that it leaves.
func (p *probe) expect(want string, at uint64) {
	p.t.Helper()
	var got []string
	e, err := p.Next()
	for ; e != nil || errors.Is(err, fault.ErrGap); e, err = p.Next() {
		if err != nil {
			got = append(got, "GAP")
		} else {
			got = append(got, e.Data)
		}
	}
	if err != nil {
		got = append(got, p.Reason().String())
	}
	if strings.Join(got, " ") != want || p.Position().Seq != at {
		p.t.Errorf("got %q up to %d, want %q up to %d", got, p.Position().Seq, want, at)
	}
}

func TestOnlyThoseConcernedAreWokenAndOnlyOnce(t *testing.T) {
	r := newRig(t)
	books, quiet := r.subscribe("/books/{id}", Query{}), r.subscribe("quiet", Query{})
	r.give(on("/books/1"), on("other"), on("/books/2"), on("/books/3"), on("other"), on("/books/4"), on("other"))
	if books.wakes != 1 || quiet.wakes != 0 {
		t.Errorf("%d and %d wake-ups", books.wakes, quiet.wakes)
	}
	books.expect("/books/1 /books/2 /books/3 /books/4", 7)
	quiet.expect("", 7)
}

func TestEndedSubscriberResumesAfterOnlyWhatWasNotForIt(t *testing.T) {
	r := newRig(t)
	behind, idle := r.subscribe("a", Query{Subject: "ann"}), r.subscribe("b", Query{Subject: "ann"})
	r.give(on("other"), on("a"), record.New(record.Revocation, record.Update{}, "ann"), on("b"))
	behind.expect("a revoked", 3)
	idle.expect("revoked", 3)

	behind, idle = r.subscribe("a", Query{}), r.subscribe("b", Query{})
	r.give(on("other"), on("a"))
	behind.End(Expired)
	idle.End(Expired)
	r.give(on("b"))
	behind.expect("expired", 4)
	idle.expect("expired", 6)
}

func TestHolesEndThoseWhoMayHaveBeenRevoked(t *testing.T) {
	for _, c := range []struct {
		kind                  record.Kind
		lane                  record.RetentionClass
		anyone, user, watcher string
	}{
		{record.Loss, record.UpdateClass, "log_reset", "log_reset", "log_reset"},
		{record.Missed, record.UpdateClass, "log_reset", "log_reset", "log_reset"},
		{record.Unreadable, record.UpdateClass, "GAP a", "log_reset", "GAP a"},
		{record.Missed, record.PresenceClass, "a", "a", "GAP a"},
	} {
		r := newRig(t)
		probes := map[*probe]string{r.subscribe("a", Query{}): c.anyone, r.subscribe("a", Query{Subject: "ann"}): c.user, r.subscribe("*", Query{}): c.watcher}
		r.give(&record.Entry{Kind: c.kind, Class: c.lane}, on("a"))
		for p, want := range probes {
			if want == "log_reset" {
				p.expect(want, 0)
			} else {
				p.expect(want, 2)
			}
		}
	}
}

func TestCredentialsFromBeforeALossAreCheckedAgain(t *testing.T) {
	r := newRig(t)
	before := r.Revocations()
	r.give(&record.Entry{Kind: record.Loss})
	r.subscribe("a", Query{Subject: "ann", Revocations: before}).expect("log_reset", 1)
	r.subscribe("a", Query{Subject: "ann", Revocations: r.Revocations()}).expect("", 1)
}

func TestSubscriberNeverSeesTheLogThatReplacesItsOwn(t *testing.T) {
	r := newRig(t)
	old := r.subscribe("a", Query{})
	r.log = position.Extent{Epoch: 2}
	r.Restart(0, nil, r.log)
	r.give(on("a"))
	old.expect("log_reset", 0)
	if old.Position().Epoch != 1 {
		t.Error("its cursor names the new log")
	}
}

func TestALongSearchPausesAndSoCanBeEnded(t *testing.T) {
	r := newRig(t)
	start := r.Position().Cursor()
	for range 1000 {
		r.give(on("/other"))
	}
	r.give(on("/at/last"))
	p := r.subscribe("{+any}/last", Query{Cursor: start})
	if e, err := p.Next(); e != nil || err != nil || p.wakes != 1 || p.Position().Seq > 100 {
		t.Errorf("got %v, %v at %d, after %d wakes", e, err, p.Position().Seq, p.wakes)
	}
}

func TestACostlyBundleIsWokenOnlyForItsPrefixes(t *testing.T) {
	r, woken := newRig(t), new(probe)
	wide := compiler
	wide.MaxSelectors, wide.MaxURLPatterns = 100, 1
	specs := []match.Spec{{Kind: match.URLPattern, Text: "/films/:id"}}
	for n := range 60 {
		specs = append(specs, match.Spec{Kind: match.Template, Text: "/users/{id}/" + strconv.Itoa(n)})
	}
	whole := Query{Selectors: testkit.Must(wide.Compile(specs))}
	var queries []Query
	for i := range specs {
		queries = append(queries, Query{Selectors: whole.Selectors.Picker(specs)([]int{i})})
	}
	b, _, err := r.Bundle(t.Context(), whole, queries, woken)
	testkit.Check(t, err)
	if r.give(on("/other")); !b.Costly() || woken.wakes != 0 {
		t.Errorf("costly: %v, with %d wake-ups", b.Costly(), woken.wakes)
	}
	r.give(on("/films/1/x"), on("/films/1"))
	if e, places, _ := b.Next(); e == nil || e.Topic != "/films/1" || len(places) != 1 || places[0].Member != 0 {
		t.Errorf("got %v for %v", e, places)
	}
}
