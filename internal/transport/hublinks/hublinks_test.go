package hublinks

import (
	"net/http"
	"slices"
	"testing"

	"github.com/mercure/mercure/internal/testkit"
	"github.com/mercure/mercure/link"
)

func TestTheHandlersLinksTakePrecedenceOverOurs(t *testing.T) {
	const (
		hub, self           = `</hub>; rel="mercure"`, `</a>; rel="self"`
		theirHub, theirSelf = `</other>; rel="mercure"`, `</b>; rel="self"`
		next, anchored      = `</2>; rel="next"`, `</c>; rel="self"; anchor="#c"`
	)
	ours := Links{Hubs: []string{hub}, Self: self}
	for name, c := range map[string]struct{ fromHandler, want []string }{
		"untouched":                 {[]string{hub, self}, []string{hub, self}},
		"all removed":               {nil, nil},
		"replaced by another kind":  {[]string{next}, []string{next, hub, self}},
		"its own self link":         {[]string{hub, self, theirSelf}, []string{hub, theirSelf}},
		"its own hub":               {[]string{theirHub}, []string{theirHub, self}},
		"self, of another resource": {[]string{anchored}, []string{anchored, hub, self}},
	} {
		h := http.Header{}
		ours.Add(h)
		earlier := h["Link"]
		h["Link"] = c.fromHandler
		ours.Reconcile(h, earlier)
		if !slices.Equal(h["Link"], c.want) {
			t.Errorf("%s: got %q, want %q", name, h["Link"], c.want)
		}
	}
}

func TestATargetKeepsItsBracketsAndCannotLeaveItsLink(t *testing.T) {
	var log testkit.Log
	got := Format(link.Link{Target: "/a?b[]=1>\r\n", Rel: []string{"self"}}, log.Logger())
	if want := `</a?b[]=1%3E%0D%0A>; rel="self"`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
