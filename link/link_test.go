package link_test

import (
	"fmt"
	"net/url"
	"reflect"
	"strings"
	"testing"

	"github.com/mercure/mercure/link"
)

func Example() {
	header, _ := link.Link{
		Target: "/books/1",
		Rel:    []string{"self"},
		Hints:  link.Hints{Allow: []string{"GET", "PUT"}, Status: link.Deprecated},
	}.Format()
	fmt.Println(header)
	fmt.Println(link.Parse(header)[0].Hints.Allow)
	// Output:
	// </books/1>; rel="self"; allow="(\"GET\" \"PUT\")"; status="deprecated"
	// [GET PUT]
}

func ExampleSetHint() {
	l := link.Link{Target: "/books", Rel: []string{"collection"}}
	_ = link.SetHint(&l, "page-size", int64(50))
	header, _ := l.Format()
	fmt.Println(link.Hint[int64](link.Parse(header)[0], "page-size"))
	// Output: 50 true
}

func roundTrip(t *testing.T, l link.Link) link.Link {
	t.Helper()
	header, err := l.Format()
	links := link.Parse(header)
	if err != nil || len(links) != 1 || strings.ContainsAny(header, "\r\n\x00") {
		t.Fatalf("%+v became %q, %v", l, header, err)
	}
	return links[0]
}

func TestAllHintsAndAnyTextSurvive(t *testing.T) {
	l := link.Link{
		Target: "/a,b;c", Rel: []string{"self", "https://example.com/rel"},
		Params: url.Values{"title": {"Été \"1\"\r\nX: y"}, "hreflang": {"fr", "en"}, "tag": {"a", "é"}, "type": {`a\"; rel="x`}},
		Hints: link.Hints{
			Allow: []string{"GET", "PATCH"}, Formats: []string{`text/plain; charset="utf-8"`}, AcceptPost: []string{},
			AcceptPatch: []string{"application/merge-patch+json"}, AcceptQuery: []string{"application/sql"}, AcceptRanges: []string{"bytes", "bytes=0-499"}, AcceptPrefer: []string{"return=minimal"},
			PreconditionReq: []string{"etag", "last-modified"}, AuthSchemes: []string{"Bearer"}, AuthRealms: []string{`a "b", c\`}, Status: link.Gone,
		},
	}
	if got := roundTrip(t, l); !reflect.DeepEqual(got, l) {
		t.Errorf("got %+v", got)
	}
	if got := roundTrip(t, link.Link{Target: "/é>; rel=x\n", Rel: l.Rel}).Target; got != "/%C3%A9%3E;%20rel=x%0A" {
		t.Errorf("the target is %q", got)
	}
}

func TestParseReadsRealHeaders(t *testing.T) {
	got := link.Parse(
		`<https://a.example/hub>;REL="HTTPS://git.io/mercure",, junk "<x>, y", </b> ; rel = Self ; rel=next; Title="x, y; z"; title=second`,
		`</c>; rel=a; title="plain"; title*=iso-8859-1'fr'%E9t%E9; flag, </no-rel>, </d>; rel=a; title*=UTF-8''%FF; title=kept`,
		`</e>; rel=a; allow="(GET)"; formats="(\"nonsense\")"; status="\"gone\""; accept-ranges="(\"bytes\";x=1)"; auth-realms="(", <unclosed`,
	)
	a := []string{"a"}
	want := []link.Link{
		{Target: "https://a.example/hub", Rel: []string{"mercure"}},
		{Target: "/b", Rel: []string{"self"}, Params: url.Values{"title": {"x, y; z"}}},
		{Target: "/c", Rel: a, Params: url.Values{"title": {"été"}, "flag": {""}}},
		{Target: "/d", Rel: a, Params: url.Values{"title": {"kept"}}},
		{Target: "/e", Rel: a, Hints: link.Hints{AcceptRanges: []string{"bytes"}}},
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
}

func TestFormatRefusesWhatCouldBeMisread(t *testing.T) {
	a := []string{"a"}
	for _, l := range []link.Link{
		{}, {Rel: []string{"a b"}}, {Rel: []string{"my_own"}}, {Rel: []string{"/relative"}}, {Rel: []string{`urn:"`}},
		{Rel: a, Params: url.Values{"title": {"1", "2"}}}, {Rel: a, Params: url.Values{"type": a, "Type": a}}, {Rel: a, Params: url.Values{"anchor": {"1", "2"}}},
		{Rel: a, Params: url.Values{"media": {"é"}}}, {Rel: a, Params: url.Values{"hreflang": {"en_US"}}}, {Rel: a, Params: url.Values{"rev": {"é"}}},
		{Rel: a, Hints: link.Hints{AcceptQuery: a}}, {Rel: a, Hints: link.Hints{AcceptRanges: []string{"bytes="}}},
		{Rel: a, Params: url.Values{"a b": a}}, {Rel: a, Params: url.Values{"Allow": a}}, {Rel: a, Params: url.Values{"rel": a}},
		{Rel: a, Hints: link.Hints{Allow: []string{"GET PUT"}}}, {Rel: a, Hints: link.Hints{Formats: []string{"json"}}},
		{Rel: a, Hints: link.Hints{PreconditionReq: a}}, {Rel: a, Hints: link.Hints{Status: "new"}}, {Rel: a, Hints: link.Hints{AuthRealms: []string{"é"}}},
	} {
		if header, err := l.Format(); err == nil {
			t.Errorf("wrote %q", header)
		}
	}
}

func TestReferencesAreValidURIs(t *testing.T) {
	for text, want := range map[string]string{
		"#é": "#%C3%A9", "/100%?a[]=%20#b#c": "/100%25?a%5B%5D=%20#b%23c", "http://[::1]:80/[": "http://[::1]:80/%5B",
	} {
		header, _ := link.Link{Target: text, Rel: []string{"Up"}, Params: url.Values{"anchor": {text}}}.Format()
		if header != "<"+want+`>; rel="up"; anchor="`+want+`"` {
			t.Errorf("%s became %s", text, header)
		}
	}
}

func TestAcceptQueryIsAlsoAnExtensionHint(t *testing.T) {
	l, want := link.Link{Rel: []string{"a"}}, []string{"a/b"}
	if err := link.SetHint(&l, "accept-query", want); err != nil {
		t.Fatal(err)
	}
	l = roundTrip(t, l)
	if got, _ := link.Hint[[]string](l, "accept-query"); !reflect.DeepEqual(got, want) || !reflect.DeepEqual(l.Hints.AcceptQuery, want) {
		t.Errorf("got %q from %+v", got, l)
	}
}

func checkHint[T link.Value](t *testing.T, value T, text string) {
	t.Helper()
	l := link.Link{Rel: []string{"a"}}
	if err := link.SetHint(&l, "x_1-y", value); err != nil || l.Params.Get("x_1-y") != text {
		t.Errorf("%v became %q, %v", value, l.Params.Get("x_1-y"), err)
	}
	if got, ok := link.Hint[T](roundTrip(t, l), "x_1-y"); !ok || !reflect.DeepEqual(got, value) {
		t.Errorf("%v came back as %v", value, got)
	}
	if _, ok := link.Hint[[]float64](l, "x_1-y"); ok {
		t.Errorf("%v was read as another type", value)
	}
}

func TestExtensionHints(t *testing.T) {
	checkHint(t, `a"b`, `"a\"b"`)
	checkHint(t, link.Token("a/b"), "a/b")
	checkHint(t, true, "?1")
	checkHint(t, 1.5, "1.5")
	checkHint(t, []byte{1}, ":AQ==:")
	checkHint(t, []link.Token{"a", "b"}, "(a b)")
	checkHint(t, []int64{1, -2}, "(1 -2)")
	for _, name := range []string{"", "Upper", "1a", "_a", "a.b", "aé", "rel", "rev", "hreflang", "media", "title", "type", "allow", "status"} {
		if link.SetHint(new(link.Link), name, true) == nil {
			t.Errorf("took the name %q", name)
		}
	}
}

// A link from Parse must survive being formatted and parsed again. Formatting may fail only for values
// that RFC 8288 has rules for.
func FuzzParse(f *testing.F) {
	f.Add(`</a>; rel="a b"; title*=UTF-8''%C3%A9; allow="(\"GET\")", </b>;rel=c;status=gone`)
	f.Fuzz(func(t *testing.T, header string) {
		for _, l := range link.Parse(header) {
			if _, err := (link.Link{Rel: l.Rel, Params: url.Values{"rev": l.Params["rev"], "media": l.Params["media"], "hreflang": l.Params["hreflang"]}}).Format(); err != nil {
				continue
			}
			got := roundTrip(t, l)
			if !reflect.DeepEqual(got.Rel, l.Rel) || !reflect.DeepEqual(got.Hints, l.Hints) || len(got.Params) != len(l.Params) {
				t.Fatalf("%+v became %+v", l, got)
			}
		}
	})
}
