package draft

import (
	"net/http"
	"net/http/httptest"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mercure/mercure/internal/codec/form"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/match"
	"github.com/mercure/mercure/internal/testkit"
)

func readQuery(query string) (Subscription, error) {
	rules, _ := RulesFor(5)
	return rules.ReadSubscription(httptest.NewRequest(http.MethodGet, "/?"+query, nil), 100, 3)
}

func TestEveryGenerationReadsAsTheSameSubscription(t *testing.T) {
	for _, query := range []string{
		"topic=/a&Last-Event-ID=7", "topic=/a&lastEventID=7", "match=/a&last_event_id=7", "topic[0]=/a&amp;lastEventId=7",
	} {
		s, err := readQuery(query)
		if err != nil || s.Cursor != "7" || len(s.Selectors) != 1 || s.Selectors[0].Text != "/a" {
			t.Errorf("%s: got %+v, %v", query, s, err)
		}
	}
}

func TestABundlesMembersCoverItsSelectors(t *testing.T) {
	const two = "topic=/a&topic=/b&"
	s, err := readQuery(two + "mercure_sub=0,1+latest:250+an+id&mercure_sub=1+all")
	want := []Member{{Selectors: []int{0, 1}, Cursor: "an id", Latest: Latest{On: true, Interval: 250 * time.Millisecond}}, {Selectors: []int{1}}}
	if err != nil || !reflect.DeepEqual(s.Members, want) || !s.WantsValues() {
		t.Errorf("got %+v, %v", s.Members, err)
	}
	for query, want := range map[string]string{
		"mercure_sub=0+all":               `names the selector "/b"`,
		"mercure_sub=0,1,2+all":           "names selector 2",
		"mercure_sub=-1+all":              "numbers of its selectors",
		"mercure_sub=0,1+some":            "must have the mode",
		"mercure_sub=0,1+all&latest=1":    "the request can have none",
		"mercure_sub=0,1,0,1+all":         "Limits.Selectors",
		"mercure_sub=0,1+latest:36000001": "whole number of milliseconds",
	} {
		if _, err := readQuery(two + query); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", query, err, want)
		}
	}
}

func TestNoSpellingOfPrivateMakesAnUpdatePublic(t *testing.T) {
	for _, body := range []string{"topic=a&private", "topic=a&private=0", "\ufeffprivate=on&topic=a", "topic=a&amp;private=on", "topic=a&private[]=on"} {
		r := httptest.NewRequest(http.MethodPost, "/", strings.NewReader(body))
		r.Header.Set("Content-Type", form.MediaType)
		if u, err := ReadUpdate(r, 100); err == nil && !u.Private {
			t.Errorf("%q is public", body)
		}
	}
}

func TestTheDraftsDifferInWhatTheyLetBePublished(t *testing.T) {
	base := testkit.Must(match.NewBase("https://example.com/hub"))
	for _, c := range []struct {
		update  record.Update
		allowed []int
	}{
		{record.Update{Topic: "/a"}, []int{4, 5, 7, 8}},
		{record.Update{Topic: "/a", Targets: []string{"ann"}}, []int{4}},
		{record.Update{Topic: "/a", ID: "#1"}, []int{4, 5}},
		{record.Update{Topic: "/a", ID: "é"}, []int{4, 5, 7}},
		{record.Update{Topic: "#general"}, []int{4, 5, 7}},
		{record.Update{Topic: "/a/../%68ub/subscriptions"}, nil},
		{record.Update{Topic: "/a", Type: "a\ndata: b"}, nil},
	} {
		for _, number := range []int{4, 5, 7, 8} {
			rules, _ := RulesFor(number)
			v := Validator{Rules: rules, UpdateBytes: 100, Topics: 2, TopicBytes: 100, IDBytes: 100, Base: base, Reserved: "/hub"}
			if err := v.Check(&c.update, false); (err == nil) != slices.Contains(c.allowed, number) {
				t.Errorf("%+v under draft %d: %v", c.update, number, err)
			}
		}
	}
}
