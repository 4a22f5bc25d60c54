package feed

import (
	"cmp"
	"log/slog"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/mercure/mercure/internal/core/history"
	"github.com/mercure/mercure/internal/core/journal"
	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/core/tuning"
	"github.com/mercure/mercure/internal/match"
	"github.com/mercure/mercure/internal/testkit"
)

var compiler = match.Compiler{Base: testkit.Must(match.NewBase("https://example.com/hub")), MaxSelectors: 10, MaxBytes: 100}

// A testFeed is a feed that the test gives its log, as a journal would.
type testFeed struct {
	*Feed
	t   *testing.T
	log position.Extent
}

func newTestFeed(t *testing.T) *testFeed {
	j := journal.New(journal.Config{Log: slog.New(slog.DiscardHandler)}) // never started, as all is in the tail
	r := &testFeed{t: t, log: position.Extent{Epoch: 1}}
	r.Feed = New(Config{History: history.Config{Journal: j, Base: compiler.Base, Sizes: tuning.Default()}, PresencePath: "/hub/"})
	r.Restart(0, nil, r.log)
	t.Cleanup(func() { r.Close(false) })
	return r
}

func (r *testFeed) append(entries ...*record.Entry) {
	for _, e := range entries {
		r.log.Head++
		e.Seq = r.log.Head
	}
	r.Advance(entries, r.log)
}

func update(topic string) *record.Entry {
	return record.New(record.Published, record.Update{Topic: topic, Data: topic}, "")
}

// A probe is a subscriber that counts its wake-ups.
type probe struct {
	*Subscriber
	t     *testing.T
	wakes int
}

func (p *probe) Wake()            { p.wakes++ }
func (p *probe) Interrupt(Reason) {}

func (r *testFeed) subscribe(template string, q Query) *probe {
	p := &probe{t: r.t}
	q.Selectors = testkit.Must(compiler.Compile([]match.Spec{match.Read(match.Template, template)}))
	q.Grant, q.Revocations = q.Selectors, cmp.Or(q.Revocations, r.Revocations())
	if q.Members == nil {
		q.Members = []Member{{}}
	}
	sub, _, err := r.Subscribe(r.t.Context(), q, p)
	testkit.Check(r.t, err)
	p.Subscriber = sub
	return p
}

// expect reads all that is ready, and checks the position that it leaves.
func (p *probe) expect(want string, at uint64) {
	p.t.Helper()
	var got []string
	for result := p.Next(); result.Kind != Idle; result = p.Next() {
		if result.Kind == Ended {
			got = append(got, p.Reason().String())
			break
		}
		if result.Kind == Gap {
			got = append(got, "GAP")
		} else {
			got = append(got, result.Entry.Data)
		}
	}
	if strings.Join(got, " ") != want || p.Position(0).Seq != at {
		p.t.Errorf("got %q up to %d, want %q up to %d", got, p.Position(0).Seq, want, at)
	}
}

func TestOnlyThoseConcernedAreWokenAndOnlyOnce(t *testing.T) {
	r := newTestFeed(t)
	books, quiet := r.subscribe("/books/{id}", Query{}), r.subscribe("quiet", Query{})
	r.append(update("/books/1"), update("other"), update("/books/2"), update("/books/3"), update("other"), update("/books/4"), update("other"))
	if books.wakes != 1 || quiet.wakes != 0 {
		t.Errorf("%d and %d wake-ups", books.wakes, quiet.wakes)
	}
	books.expect("/books/1 /books/2 /books/3 /books/4", 7)
	quiet.expect("", 7)
}

func TestEndedSubscriberResumesAfterOnlyWhatWasNotForIt(t *testing.T) {
	r := newTestFeed(t)
	behind, idle := r.subscribe("a", Query{Subject: "ann"}), r.subscribe("b", Query{Subject: "ann"})
	r.append(update("other"), update("a"), record.New(record.Revocation, record.Update{}, "ann"), update("b"))
	behind.expect("a revoked", 3)
	idle.expect("revoked", 3)

	behind, idle = r.subscribe("a", Query{}), r.subscribe("b", Query{})
	r.append(update("other"), update("a"))
	behind.End(Expired)
	idle.End(Expired)
	r.append(update("b"))
	behind.expect("expired", 5)
	idle.expect("expired", 6)
}

func TestHolesEndThoseWhoMayHaveBeenRevoked(t *testing.T) {
	for _, c := range []struct {
		kind                  record.Kind
		class                 record.RetentionClass
		anyone, user, watcher string
	}{
		{record.Loss, record.UpdateClass, "log_reset", "log_reset", "log_reset"},
		{record.Missed, record.UpdateClass, "log_reset", "log_reset", "log_reset"},
		{record.Unreadable, record.UpdateClass, "GAP a", "log_reset", "GAP a"},
		{record.Missed, record.PresenceClass, "a", "a", "GAP a"},
	} {
		r := newTestFeed(t)
		probes := map[*probe]string{r.subscribe("a", Query{}): c.anyone, r.subscribe("a", Query{Subject: "ann"}): c.user, r.subscribe("*", Query{}): c.watcher}
		r.append(&record.Entry{Kind: c.kind, Class: c.class}, update("a"))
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
	r := newTestFeed(t)
	before := r.Revocations()
	r.append(&record.Entry{Kind: record.Loss})
	r.subscribe("a", Query{Subject: "ann", Revocations: before}).expect("log_reset", 1)
	r.subscribe("a", Query{Subject: "ann", Revocations: r.Revocations()}).expect("", 1)
}

func TestSubscriberNeverSeesTheLogThatReplacesItsOwn(t *testing.T) {
	r := newTestFeed(t)
	old := r.subscribe("a", Query{})
	r.log = position.Extent{Epoch: 2}
	r.Restart(0, nil, r.log)
	r.append(update("a"))
	old.expect("log_reset", 0)
	if old.Position(0).Epoch != 1 {
		t.Error("its cursor names the new log")
	}
}

func TestALongSearchPausesAndSoCanBeEnded(t *testing.T) {
	r := newTestFeed(t)
	start := r.Position().Cursor()
	for range 1000 {
		r.append(update("/other"))
	}
	r.append(update("/at/last"))
	p := r.subscribe("{+any}/last", Query{Members: []Member{{Cursor: start}}})
	if result := p.Next(); result.Kind != Idle || p.wakes != 1 || p.Position(0).Seq > 100 {
		t.Errorf("got %+v at %d, after %d wakes", result, p.Position(0).Seq, p.wakes)
	}
}

func TestACostlyBundleIsWokenOnlyForItsPrefixes(t *testing.T) {
	r, woken := newTestFeed(t), new(probe)
	wide := compiler
	wide.MaxSelectors, wide.MaxURLPatterns = 100, 1
	specs := []match.Spec{{Kind: match.URLPattern, Text: "/films/:id"}}
	for n := range 60 {
		specs = append(specs, match.Spec{Kind: match.Template, Text: "/users/{id}/" + strconv.Itoa(n)})
	}
	q := Query{Selectors: testkit.Must(wide.Compile(specs))}
	for i := range specs {
		q.Members = append(q.Members, Member{Selectors: []int{i}})
	}
	b, _, err := r.Subscribe(t.Context(), q, woken)
	testkit.Check(t, err)
	if r.append(update("/other")); !b.Costly() || woken.wakes != 0 {
		t.Errorf("costly: %v, with %d wake-ups", b.Costly(), woken.wakes)
	}
	r.append(update("/films/1/x"), update("/films/1"))
	if result := b.Next(); result.Kind != Update || result.Entry.Topic != "/films/1" || !slices.Equal(result.Members, []int{0}) {
		t.Errorf("got %+v", result)
	}
}
