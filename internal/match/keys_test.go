package match

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

func shareAKey(s *Selector, topic *Topic) bool {
	keys := base.AppendKeys([]Key{{}}, topic)
	return slices.ContainsFunc(s.Keys(base), func(k Key) bool { return slices.Contains(keys, k) })
}

func TestKeysKeepUnrelatedTopicsApart(t *testing.T) {
	for _, c := range []struct {
		spec       Spec
		own, other string
	}{
		{Spec{Exact, "/books/1"}, "/books/1", "/books/1/reviews"},
		{Spec{Exact, "quiet"}, "quiet", "busy"},
		{Spec{Template, "/users/1/orders/{id}"}, "/users/1/orders/7", "/users/10/orders/7"},
		{Spec{Template, "/users/1{/rest*}"}, "/users/1", "/users/10/x"},
		{Spec{Template, "/books{?page}"}, "/books?page=2", "/authors"},
		{Spec{Template, "room:{id}"}, "room:1", "user:1"},
		{Spec{Template, "https://a.example/books/{id}"}, "https://a.example/books/1", "https://b.example/books/1"},
		{Spec{URLPattern, "/users/1/:id"}, "/users/1/7?x", "/users/2/7"},
		{Spec{URLPattern, "/users/1/*"}, "/users/2/../1/é", "/users/2/7"},
		{Spec{URLPattern, "/users/1/:id?"}, "/users/1", "busy"},
		{Spec{URLPattern, "/books/1"}, "/books/1#x", "/books/10"},
	} {
		set, err := compile(c.spec)
		if err != nil {
			t.Fatal(err)
		}
		topics := NewTopics(c.own, c.other)
		if s := set.List[0]; !s.Matches(&topics[0]) || !shareAKey(s, &topics[0]) || shareAKey(s, &topics[1]) {
			t.Errorf("%v has the keys %v", c.spec, s.Keys(base))
		}
	}
}

func TestKeysOfALongTopicAreBounded(t *testing.T) {
	if n := len(base.AppendKeys(nil, &NewTopics(strings.Repeat("/é", 1000))[0])); n > MaxTopicKeys {
		t.Error(n, "keys")
	}
}

// checkKeys holds two selectors to their keys and to MayOverlap, for one topic. It
// returns how many of them match it.
func checkKeys(t *testing.T, a, b *Selector, text string) (matched int) {
	topic := &NewTopics(text)[0]
	for _, s := range []*Selector{a, b} {
		if !s.Matches(topic) {
			continue
		}
		matched++
		if !shareAKey(s, topic) {
			t.Fatalf("%v matches %q, but has the keys %v and not one of %v", s.Spec, text, s.Keys(base), base.AppendKeys(nil, topic))
		}
	}
	if matched == 2 && !a.MayOverlap(b) {
		t.Fatalf("%v and %v both match %q", a.Spec, b.Spec, text)
	}
	return matched
}

func TestSelectorAndTopicThatMatchShareAKey(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	join := func(most int, from ...string) (text string) {
		for range random.IntN(most + 1) {
			text += from[random.IntN(len(from))]
		}
		return text
	}
	noise := []string{"a", "a", "/", "/", "/a/", "/a/a/a/a/a/", ":", "?", "#", ".", "..", "é", "%2e", "%C3%A9", "%41", " ", `\`, "@", "'", "http", "s://"}
	matches := 0
	for range 2500 {
		start := join(1, "https://example.com", "http://example.com:81", "https://EXAMPLE.com", "https://127.1", "//example.com", "https:", "urn:", "ws://example.com", "/", "/") + join(3, noise...)
		var selectors []*Selector
		for _, spec := range []Spec{
			{Exact, start},
			{Template, start + join(3, "{x}", "{+x}", "{/x*}", "{?a}", "{#x}", "{.x}", "/", "a")},
			{Template, start + "{+x}"},
			{URLPattern, start + join(3, "/:x", "/*", "*", "?", "+", "{/a}", "(a|/)", "/", "a")},
		} {
			if set, err := compile(spec); err == nil {
				selectors = append(selectors, set.List[0])
			}
		}
		for i, s := range selectors {
			for _, text := range []string{start, s.Text, start + join(2, noise...), start + "/a", start + "?a=a", strings.TrimSuffix(start, "/")} {
				matches += checkKeys(t, s, selectors[(i+1)%len(selectors)], text)
			}
		}
	}
	if matches < 10_000 {
		t.Error("only", matches, "matches were tried")
	}
}

func FuzzKeys(f *testing.F) {
	f.Add("/a{/x*}", "/a/:x?", "/a/b")
	f.Add("https://example.com/{+x}", "https://example.com/*", "https://example.com:443/./a?b")
	f.Fuzz(func(t *testing.T, template, pattern, topic string) {
		if set, err := compile(Spec{Template, template}, Spec{URLPattern, pattern}); err == nil {
			checkKeys(t, set.List[0], set.List[1], topic)
		}
	})
}
