package sfv_test

import (
	"strings"
	"testing"

	"github.com/dunglas/httpsfv"

	"github.com/mercure/mercure/internal/codec/sfv"
)

var (
	valid = []string{
		`a`, `"a\"\\"`, `-1`, `123456789012345`, `123456789012.123`, `?0`, `@-1`, `::`, `:YQ==:`, `:YWI:`, `%"caf%c3%a9 \"`,
		`( a  "b";c );d=1`, `()`, `a;b; c=?1`, "a ,\tb",
	}
	invalid = []string{
		``, `1..4`, `1.`, `.5`, `-`, `1.2345`, `1234567890123.1`, `1234567890123456`, `1e3`, `?2`, `?`, `@1.5`, `@`, `:Y:`, `:YQ`, `:Y=Q=:`,
		`%"%C3%A9"`, `%"%ff"`, `%"%a"`, `%"é"`, `%a`, `"é"`, `"\a"`, `"a`, `((a))`, `(a`, `(a,b)`, `a;B`, `a ;b`, `a;b=`, `a,`, `,a`, `a b`,
	}
)

func TestListsAreReadAsRFC9651Says(t *testing.T) {
	for _, field := range valid {
		if _, ok := sfv.ParseList("x, " + field); !ok {
			t.Errorf("refused %s", field)
		}
	}
	for _, field := range invalid {
		if _, ok := sfv.ParseList("x, " + field); ok {
			t.Errorf("took %s", field)
		}
	}
}

func TestAParameterMayBeAList(t *testing.T) {
	members, _ := sfv.ParseDictionary(`flag;a, protocol="prep";accept=(a;delta=("b" c))`)
	accept := members["protocol"].Params["accept"]
	if members["flag"].Text != sfv.True || len(accept.List) != 1 || accept.List[0].Params["delta"].List[1].Text != "c" {
		t.Errorf("got %+v", members)
	}
	if items, _ := sfv.ParseAccept(`a/b ;v=1.0.2;q=1., c/d`); len(items) != 2 || items[0].Params["v"].Text != "1.0.2" {
		t.Errorf("got %+v", items)
	}
}

// The httpsfv library must accept every field that we accept, unless it uses the extension. Two more
// cases are skipped: the library requires padded base64, which RFC 9651 says not to insist on, and it
// counts digits differently.
func FuzzAgainstALibrary(f *testing.F) {
	for _, field := range append(valid, invalid...) {
		f.Add(field)
	}
	f.Fuzz(func(t *testing.T, field string) {
		items, ok := sfv.ParseList(field)
		if !ok || len(field) > 14 || strings.Contains(field, "=(") || strings.ContainsAny(field, ":%") {
			return
		}
		if theirs, err := httpsfv.UnmarshalList([]string{strings.Trim(field, " \t")}); err != nil || len(theirs) != len(items) {
			t.Errorf("%q has %d members for us, and %d for the library: %v", field, len(items), len(theirs), err)
		}
	})
}
