package explain

import (
	"strings"
	"testing"

	"github.com/mercure/mercure/internal/match"
	"github.com/mercure/mercure/internal/testkit"
)

func TestTheFewestMistakesAreNamed(t *testing.T) {
	compiler := &match.Compiler{Base: testkit.Must(match.NewBase("https://example.com/hub")), MaxSelectors: 1, MaxBytes: 100}
	for _, c := range []struct {
		selector, topic string
		want            []string // part of each reason
	}{
		{"/a/{id}", "https://example.com/a/1", []string{"absolute URL"}},
		{"http://example.com/a", "https://example.com/a", []string{"scheme, host or port"}},
		{"/a b", "/a+b", []string{"%2B"}},
		{"/a/*", "/a/1/2", []string{"not a glob"}},
		{"/a/:id", "/a/1", []string{"URL Pattern"}},
		{"/a/{id}", "/a/1/2", []string{"{+name} does not"}},
		{"/A/", "/a", []string{"trailing slash", "letter case"}},
		{"https://example.com/A/", "/a", nil},
		{"/a", "/b", nil},
	} {
		set := testkit.Must(compiler.Compile([]match.Spec{match.Read(match.Template, c.selector)}))
		m, _ := findNearMiss(compiler, set, []string{c.topic})
		if len(m.why) != len(c.want) {
			t.Errorf("%s and %s: got %q, want %q", c.selector, c.topic, m.why, c.want)
			continue
		}
		for i, why := range m.why {
			if !strings.Contains(why, c.want[i]) {
				t.Errorf("%s and %s: got %q, want %q", c.selector, c.topic, why, c.want[i])
			}
		}
	}
}
