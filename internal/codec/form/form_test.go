package form

import (
	"net/url"
	"slices"
	"testing"
)

func flatten(text string) (all []string) {
	for name, value := range Fields(text) {
		all = append(all, name, value)
	}
	return all
}

func TestFieldsAreReadAsBrowsersDo(t *testing.T) {
	got := flatten("a=1;b=2&&c&d=100%&e=%zz%41+%2B&=f&g==&h=%+1")
	want := []string{"a", "1;b=2", "c", "", "d", "100%", "e", "%zzA +", "", "f", "g", "=", "h", "% 1"}
	if !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func FuzzFields(f *testing.F) {
	f.Add("a=%41+b&c", "é%")
	f.Fuzz(func(t *testing.T, name, value string) {
		if got := flatten(url.QueryEscape(name) + "=" + Escape(value, Unreserved)); !slices.Equal(got, []string{name, value}) {
			t.Fatalf("round trip gave %q", got)
		}
		got := flatten(name)
		if want, err := url.ParseQuery(name); err == nil {
			for i := 0; i < len(got); i += 2 {
				if !slices.Contains(want[got[i]], got[i+1]) {
					t.Fatalf("%q=%q is not in %q", got[i], got[i+1], want)
				}
			}
		}
	})
}
