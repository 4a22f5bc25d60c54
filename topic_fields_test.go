package mercure_test

import (
	"strings"
	"testing"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
)

func TestTopicFields(t *testing.T) {
	ann := bearer(granted(`"/users/ann","team"`))
	recipients := []string{"/users/ann", "/users/bob"}
	big := strings.Repeat("x", 200_000) // more than one write
	for name, c := range map[string]struct {
		options []mercure.Option
		update  mercure.Update
		want    string
	}{
		"public":     {open(), mercure.Update{Topic: "/a", Alternates: recipients}, "/a;/users/ann;/users/bob;"},
		"large":      {open(), mercure.Update{Topic: "/a", Data: big}, "/a;"},
		"private":    {open(), mercure.Update{Topic: "/a", Alternates: recipients, Private: true}, "/users/ann;"},
		"targeted":   {open(mercure.WithProtocol(mercure.Draft04)), mercure.Update{Topic: "/a", Alternates: recipients[1:], Targets: []string{"team"}}, ""},
		"restricted": {[]mercure.Option{open()[0], mercure.WithRestrictedReading()}, mercure.Update{Topic: "/a", Alternates: recipients}, "/users/ann;"},
		"line breaks": {open(), mercure.Update{Topic: "/a\ndata: forged\r\n\nid: 1\revent: x", Data: "real"},
			"/a%0Adata: forged%0D%0A%0Aid: 1%0Devent: x;"},
	} {
		t.Run(name, func(t *testing.T) {
			s := start(t, c.options...)
			asking, plain := s.Listen("?topic=*&topic_fields=1", ann), s.Listen("?topic=*", ann)
			bundle := s.Listen("?topic=*&topic_fields=1&mercure_sub=0+all", ann)
			bundle.Next()
			id := s.send(c.update)
			replayed := s.Listen("?topic=*&topic_fields=1&lastEventID=earliest", ann)
			for _, got := range []string{describe(asking.Next()), describe(replayed.Next()), describe(bundle.Next())} {
				if want := id + " " + c.want + " " + c.update.Data; got != want {
					t.Errorf("got %.200q, want %.200q", got, want)
				}
			}
			if got := plain.Next(); got.Topics != "" {
				t.Errorf("a stream that did not ask got %q", got.Topics)
			}
		})
	}
}

func describe(b testkit.Block) string { return b.ID + " " + b.Topics + " " + b.Data }
