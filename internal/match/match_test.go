package match

import (
	"encoding/json"
	"flag"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/dunglas/go-urlpattern"
	"pgregory.net/rapid"
)

const testBase = "https://example.com/.well-known/mercure"

func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "1") // the command line may still override it
	_ = flag.Set("rapid.checks", "300")
	os.Exit(m.Run())
}

var base, _ = NewBase(testBase)

func compile(specs ...Spec) (Set, error) {
	c := Compiler{Base: base, MaxSelectors: 1000, MaxURLPatterns: 100, MaxBytes: 4096}
	return c.Compile(specs)
}

func matches(t *testing.T, spec Spec, topic string) bool {
	t.Helper()
	set, err := compile(spec)
	if err != nil {
		t.Fatal(err)
	}
	return set.MatchesAny(NewTopics(topic))
}

func TestTemplateMatchesOnlyItsExpansions(t *testing.T) {
	for _, c := range []struct {
		template string
		yes, no  []string
	}{
		{"/1/{?topic}", []string{"/1/", "/1/?topic=", "/1/?topic=a,b"}, []string{"/1/?other=x", "/1/?topic", "/1/?"}},
		{"{?a,b}", []string{"?a=1&b=2", "?b=2", "?a=1"}, []string{"?b=1&a=2", "?a=1b=2", "?a=1&", "?a=1&a=2"}},
		{"{?keys*}", []string{"?k=v&j=w"}, []string{"?k", "?k=v&"}},
		{"{id:3}", []string{"abc", "é€😀", "%C3%A9ab"}, []string{"abcd", "a,b", "%80%80%80%80", "éééé"}},
		{"{id:1}", []string{"%C3%A9", "%c3%a9"}, []string{"%C3%A9a"}},
		{"{a:2}{b:2}x", []string{"abcdx", "x", "xxxxx"}, []string{"abcdex"}},
		{"/u/{id}", []string{"/u/", "/u/a,b", "/u/..", "/u/a%2Fb", "/u/é", "/u/{id}"}, []string{"/u/a/b", "/u/a b", "/u/a:b", "/u/a@b", "/u/%", "/u"}},
		{"/books/{id}", []string{"/books/1"}, []string{"/books/1/x", "/books/1?x"}},
		{"/books/{+rest}", []string{"/books/1/x?y#z"}, []string{"/books/a b"}},
		{"/{a}/{a}", []string{"/1/2"}, nil},
		{"/café/{id}", []string{"/caf%C3%A9/1", "/café/1"}, []string{"/cafe/1"}},
		{"/café", []string{"/caf%C3%A9", "/café"}, []string{"/cafés"}},
		{"{;a,b}", []string{";a;b=1", ";b"}, []string{";c", ";b;a"}},
		{"{/p*}", []string{"/a/b", "/k=v/j=w"}, []string{"/a/k=v", "a"}},
		{"/users/*/x", []string{"/users/*/x"}, []string{"/users/1/x"}},
		{"a b/{id}", []string{"a b/{id}"}, []string{"a b/1"}},
	} {
		for _, topic := range slices.Concat(c.yes, c.no) {
			if got, want := matches(t, Spec{Template, c.template}, topic), slices.Contains(c.yes, topic); got != want {
				t.Errorf("%s matches %s: %v, want %v", c.template, topic, got, want)
			}
		}
	}
}

func TestPublicExpansionsMatchTheirTemplates(t *testing.T) {
	files, _ := filepath.Glob("../../../shared/data/uritemplate-test/*.json")
	if len(files) == 0 {
		t.Skip("the uritemplate-test data is absent")
	}
	checked := 0
	for _, file := range files {
		var groups map[string]struct{ Testcases [][2]json.RawMessage }
		if data, err := os.ReadFile(file); err != nil || json.Unmarshal(data, &groups) != nil {
			t.Fatal("cannot read", file)
		}
		for _, group := range groups {
			for _, c := range group.Testcases {
				var template, one string
				var expansions []string // stays empty for an invalid template
				_ = json.Unmarshal(c[0], &template)
				if json.Unmarshal(c[1], &one) == nil {
					expansions = []string{one}
				} else {
					_ = json.Unmarshal(c[1], &expansions)
				}
				for _, expansion := range expansions {
					if checked++; !matches(t, Spec{Template, template}, expansion) {
						t.Errorf("%s does not match %s", template, expansion)
					}
				}
			}
		}
	}
	if checked < 389 {
		t.Errorf("checked %d expansions, want at least 389", checked)
	}
}

func TestCostlySelectorsAreRefused(t *testing.T) {
	for _, spec := range []Spec{
		{Template, strings.Repeat("{a}", maxVariables+1)},
		{Template, "{" + strings.Repeat("a,", 1001) + "a}"},
		{URLPattern, "/:x((?:abcdefgh){900})"},
		{URLPattern, "/:x(a{600})/:y(b{600})"},
		{URLPattern, `/(\pL{400})`},
		{URLPattern, strings.Repeat("{*}?", 100)},
	} {
		if _, err := compile(spec); err == nil {
			t.Errorf("%.40s compiled", spec.Text)
		}
	}
	for _, heavy := range []Spec{{Template, strings.Repeat("{a*}", maxVariables)}, {URLPattern, strings.Repeat("/a", 2000)}} {
		var list []Spec
		for i := range 100 {
			list = append(list, Spec{heavy.Kind, fmt.Sprint(heavy.Text, i)})
		}
		_, one := compile(list[0])
		if _, all := compile(list...); one != nil || all == nil {
			t.Errorf("%.20s: one gave %v, and a hundred %v", heavy.Text, one, all)
		}
	}
	if !matches(t, Spec{URLPattern, `/:id([0-9a-f]{8}-[0-9a-f]{4})`}, "/0123abcd-00ff") {
		t.Error("a modest regexp group does not match")
	}
}

func TestCostCountsOnlyPatternsThatOneTopicReaches(t *testing.T) {
	var apart, together []Spec
	for i := range 100 {
		apart = append(apart, Spec{Template, fmt.Sprintf("/%d/{id}", i)})
		together = append(together, Spec{Template, fmt.Sprintf("/{id}/%d", i)})
	}
	a, _ := compile(apart...)
	b, _ := compile(together...)
	if a.Cost() != 2 || b.Cost() != 200 {
		t.Errorf("costs are %d and %d, want 2 and 200", a.Cost(), b.Cost())
	}
}

func TestCostCountsLiteralsAndEveryKindOfPattern(t *testing.T) {
	long, _ := compile(Spec{Template, "{x}/" + strings.Repeat("a", 4000)})
	mixed, _ := compile(Spec{Template, "/a/{x}"}, Spec{URLPattern, "/a/:x"}, Spec{URLPattern, "*://*/a"})
	var sum int
	for _, s := range mixed.List {
		sum += s.Cost()
	}
	if long.Cost() < 250 || mixed.Cost() != sum {
		t.Errorf("a long literal costs %d, and three patterns that cost %d in all cost %d", long.Cost(), sum, mixed.Cost())
	}
}

func TestPrefixesAreFewAndKeepNeighboursApart(t *testing.T) {
	set, _ := compile(Spec{URLPattern, "/users/1/:box"}, Spec{URLPattern, "/users/1/inbox/:id"}, Spec{Template, "/a/b/{x}"}, Spec{Template, "/a/{x}"})
	var index Index[int]
	for i, s := range Prefixes(set.List) {
		index.Add(s, i, new(Slot[int]))
	}
	for topic, want := range map[string]int{"/users/1/inbox/2": 1, "/users/10/inbox": 0, "/a/b/c/d": 1, "/b": 0} {
		found := 0
		index.Match(&NewTopics(topic)[0], func(values []int) { found += len(values) })
		if found != want {
			t.Errorf("%s is under %d prefixes, want %d", topic, found, want)
		}
	}
}

func TestMatchingFindsEachSpecByItsIndex(t *testing.T) {
	for _, padding := range []int{0, 20} { // a large set finds exact selectors by hash
		specs := []Spec{{Exact, "/a"}, {Template, "/{x}"}, {Exact, "/a"}, {Template, "/a"}, {Exact, "/b"}}
		for i := range padding {
			specs = append(specs, Spec{Exact, fmt.Sprint("/other/", i)})
		}
		set, _ := compile(specs...)
		indexes := set.Indexes(specs)
		matching := slices.Collect(set.Matching(NewTopics("/a"), func(i int) bool { return i != indexes[1] }))
		for i, want := range []bool{true, false, true, true, false} {
			if slices.Contains(matching, indexes[i]) != want {
				t.Errorf("%v has the index %d, and %v match", specs[i], indexes[i], matching)
			}
		}
	}
}

func concat(parts ...string) *rapid.Generator[string] {
	return rapid.Map(rapid.SliceOfN(rapid.SampledFrom(parts), 1, 5), func(s []string) string { return strings.Join(s, "") })
}

// The scan asks the pattern library itself, so a wrong prefix cannot hide.
func TestIndexAgreesWithAScan(t *testing.T) {
	literals := []string{"/a", "/b", "/", "a", "é", "%C3%A9", "/..", "?q=1", "#f", "https://example.com", "https://EXAMPLE.com:443", "//x.org", "urn:a", ".", " "}
	topics := concat(literals...)
	specs := rapid.OneOf(
		rapid.Just(Wildcard),
		rapid.Map(topics, func(s string) Spec { return Spec{Exact, s} }),
		rapid.Map(concat(append(literals, "{x}", "{+y}", "{/z*}", "{?q}", "{x:1}")...), func(s string) Spec { return Spec{Template, s} }),
		rapid.Map(concat(append(literals, "/:x", "/:y?", "/*", "*", "{/a}?", "/:z*", `/(\w+)`, "*://*.org", `\:`, "{a}+")...), func(s string) Spec { return Spec{URLPattern, s} }),
	)
	rapid.Check(t, func(t *rapid.T) {
		var index Index[int]
		slots, scan := map[int]*Slot[int]{}, map[int]func(string) bool{}
		for i, spec := range rapid.SliceOfN(specs, 5, 30).Draw(t, "selectors") {
			set, err := compile(spec)
			if err != nil {
				continue
			}
			slots[i] = new(Slot[int])
			index.Add(set.List[0], i, slots[i])
			scan[i] = func(topic string) bool { return set.MatchesAny(NewTopics(topic)) }
			if spec.Kind == URLPattern {
				pattern, _ := urlpattern.New(spec.Text, testBase, nil)
				scan[i] = func(topic string) bool { return pattern.Test(topic, testBase) }
			}
			if gone := rapid.IntRange(0, 3*i).Draw(t, "remove"); slots[gone] != nil {
				index.Remove(slots[gone])
				delete(slots, gone)
				delete(scan, gone)
			}
		}
		for _, topic := range rapid.SliceOfN(topics, 10, 20).Draw(t, "topics") {
			var got []int
			index.Match(&NewTopics(topic)[0], func(values []int) { got = append(got, values...) })
			slices.Sort(got)
			want := slices.DeleteFunc(slices.Sorted(maps.Keys(scan)), func(i int) bool { return !scan[i](topic) })
			if !slices.Equal(got, want) {
				t.Fatalf("%q: the index found %v, the scan %v", topic, got, want)
			}
		}
		for _, slot := range slots {
			index.Remove(slot)
		}
		if n := len(index.plain) + len(index.patterned) + len(index.templates.buckets) + len(index.patterns.lengths); n != 0 {
			t.Fatalf("%d things are left in an empty index", n)
		}
	})
}

func TestAPrefixSharesNoEntryWithAPatternOfTheSameText(t *testing.T) {
	set, _ := compile(Spec{URLPattern, "/a/:x"})
	wide := Prefixes(set.List)[0]
	set, err := compile(wide.Spec)
	if err != nil {
		t.Fatal(err)
	}
	var index Index[string]
	index.Add(set.List[0], "same text", new(Slot[string]))
	index.Add(wide, "prefix", new(Slot[string]))
	var got []string
	index.Match(&NewTopics("/a/1")[0], func(values []string) { got = append(got, values...) })
	if !slices.Equal(got, []string{"prefix"}) {
		t.Errorf("found %q", got)
	}
}

func FuzzTemplate(f *testing.F) {
	f.Add("/a/{x}{?y,z*}", "/a/1?y=2")
	f.Add("{x:9999}%C3{#é}", "%C3%A9%")
	f.Fuzz(func(t *testing.T, template, topic string) {
		set, err := compile(Spec{Template, template})
		if err != nil {
			return
		}
		if !set.MatchesAny(NewTopics(template)) {
			t.Fatal("a selector does not match its own text")
		}
		// The search for a required literal must never change the program's answer.
		if s, prepared := set.List[0], &NewTopics(topic)[0]; s.Kind == Template {
			rest, hasPrefix := strings.CutPrefix(prepared.normal, s.prefix)
			if hasPrefix && s.template.matches(rest) && !s.Matches(prepared) {
				t.Fatalf("the literal %q rules out a match", s.template.required)
			}
		}
		if Literal(template) && strings.Contains(template, "{") && set.MatchesAny(NewTopics(topic)) && topic != template {
			t.Fatal("a literal matches other text")
		}
	})
}

func FuzzURLPattern(f *testing.F) {
	f.Add("/books/:id?", "/books")
	f.Add("*://*.example.com/a{b}?/(.*)", "http://x.example.com/a/é")
	f.Fuzz(func(t *testing.T, text, topic string) {
		set, err := compile(Spec{URLPattern, text})
		if err != nil {
			return
		}
		// With no prefix to rule a topic out, the answer is the library's.
		topics := NewTopics(topic)
		if got, want := set.MatchesAny(topics), set.List[0].pattern.matches(&topics[0]); got != want {
			t.Fatalf("matched %v, the library says %v", got, want)
		}
	})
}
