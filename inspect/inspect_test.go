package inspect_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/inspect"
	"github.com/mercure/mercure/internal/testkit"
)

// A visit is an inspector that lets the test in.
type visit struct {
	*testing.T
	hub  *mercure.Hub
	page http.Handler
}

func newVisit(t *testing.T, options ...mercure.Option) visit {
	hub := testkit.Must(mercure.New(append(options, mercure.WithSecret(testkit.Secret))...))
	t.Cleanup(func() { _ = hub.Close() })
	return visit{t, hub, inspect.Handler(hub, func(*http.Request) bool { return true })}
}

func ask(page http.Handler, method, query string) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	page.ServeHTTP(w, httptest.NewRequest(method, "/any/where?"+query, nil))
	return w
}

func (v visit) get(query string) string { return ask(v.page, "GET", "get="+query).Body.String() }

func (v visit) publish(u mercure.Update) { testkit.Must(v.hub.Publish(v.Context(), u)) }

// numbers returns those of a view's rows.
func (v visit) numbers(query string) (numbers []int) {
	var view struct{ Rows []struct{ Number int } }
	testkit.Check(v, json.Unmarshal([]byte(v.get(query)), &view))
	for _, row := range view.Rows {
		numbers = append(numbers, row.Number)
	}
	return numbers
}

func TestItIsClosedUnlessAllowed(t *testing.T) {
	v := newVisit(t)
	for _, query := range []string{"", "get=script", "get=streams", "get=updates", "get=values", "get=store", "get=pick"} {
		for _, allow := range []func(*http.Request) bool{nil, func(*http.Request) bool { return false }} {
			if got := ask(inspect.Handler(v.hub, allow), "GET", query).Code; got != 403 {
				t.Errorf("%q got %d", query, got)
			}
		}
		if get, post := ask(v.page, "GET", query), ask(v.page, "POST", query); get.Code != 200 || get.Body.Len() == 0 || post.Code != 405 {
			t.Errorf("once allowed, %q got %d, and with POST %d", query, get.Code, post.Code)
		}
	}
	if got := v.hub.Stats().Published; got != 0 {
		t.Errorf("it published %d updates", got)
	}
}

func TestPrivateDataIsHiddenUntilAskedFor(t *testing.T) {
	for name, c := range map[string]struct {
		option mercure.Option
		update mercure.Update
	}{
		"private":    {mercure.WithAnonymous(), mercure.Update{Private: true}},
		"targeted":   {mercure.WithProtocol(mercure.Draft04), mercure.Update{Targets: []string{"team"}}},
		"restricted": {mercure.WithRestrictedReading(), mercure.Update{}},
	} {
		v := newVisit(t, c.option)
		v.get("updates")
		c.update.Topic, c.update.Data, c.update.Retain = "/a", "the secret", true
		v.publish(c.update)
		for _, list := range []string{"updates", "values"} {
			pick := fmt.Sprint("pick&update=", v.numbers(list)[0])
			if shown := v.get(list+"&reveal=1") + v.get(pick); strings.Contains(shown, "secret") || v.numbers(list+"&q=secret") != nil {
				t.Errorf("%s: unasked, it shows or finds %s", name, shown)
			}
			if shown := v.get(pick + "&reveal=1&node=another"); strings.Contains(shown, "secret") {
				t.Errorf("%s: asked for another node's update, it shows %s", name, shown)
			}
			if shown := v.get(pick + "&reveal=1"); !strings.Contains(shown, "the secret") {
				t.Errorf("%s: when asked, it shows %s", name, shown)
			}
		}
	}
}

func TestItNeverShowsAToken(t *testing.T) {
	for _, start := range []string{"{", "{ ", "{\n", "{\r\n", "{\t"} {
		neverShows(newVisit(t, mercure.WithQueryToken()), testkit.SignWith(testkit.Secret, start+`"alg":"HS256"}`, start+`"sub":"ann"}`))
	}
}

func neverShows(v visit, token string) {
	t := v.T
	testkit.ServePipes(t, &http.Server{Handler: v.hub}).Listen("?topic=/a?authorization=" + token + "&authorization=" + token)
	v.get("updates")
	v.publish(mercure.Update{Topic: "/" + token, Data: `{"token":"` + token + `"}`})
	shown := v.get("streams") + v.get("updates") + v.get("pick&update=1&stream=1&reveal=1")
	if strings.Contains(shown, token[:30]) || !strings.Contains(shown, "no selector matches") {
		t.Errorf("it shows %s", shown)
	}
	if v.numbers("updates&q="+token[len(token)-12:]) != nil {
		t.Error("the search box looks inside it")
	}
}

func TestItsViewsStaySmall(t *testing.T) {
	v := newVisit(t)
	server := testkit.ServePipes(t, &http.Server{Handler: v.hub})
	for n := range 150 {
		server.Listen("?topic="+strings.Repeat("x", 4000), testkit.Bearer(testkit.Sign(fmt.Sprintf(`{"sub":"user%d"}`, n))))
	}
	v.get("updates")
	v.publish(mercure.Update{Topic: "/first"})
	first := v.numbers("updates")[0]
	for n := range 5000 {
		v.publish(mercure.Update{Topic: fmt.Sprint("/", n), Data: strings.Repeat("x", 4000), Retain: true})
	}
	for _, list := range []string{"streams", "updates", "values"} {
		if rows, size := len(v.numbers(list)), len(v.get(list)); rows != 100 || size > 50_000 {
			t.Errorf("%s has %d rows in %d bytes", list, rows, size)
		}
	}
	if len(v.numbers("streams&q=USER149")) != 1 || len(v.numbers("updates&q=/4999")) != 1 || len(v.numbers("values&q=/4999")) != 1 {
		t.Error("a filter does not find the one row")
	}
	if got := v.get(fmt.Sprint("pick&update=", first)); !strings.Contains(got, "/first") {
		t.Errorf("a row that was shown can no longer be picked: %s", got)
	}
}

func TestItShowsTheStoreAndLetsGoWhenNobodyLooks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		v := newVisit(t, mercure.WithStore(mercure.NewMemoryStore(mercure.Retention{Count: 2})))
		v.get("updates")
		for range 3 {
			v.publish(mercure.Update{Topic: "/a"})
			time.Sleep(time.Second)
		}
		oldest := time.Now().Add(-2 * time.Second).Format(time.RFC3339)
		if got := v.get("store"); !strings.HasPrefix(got, `{"problem":"","oldest":"`+oldest+`","kept":2,`) {
			t.Errorf("the store is %s, and its oldest update is of %s", got, oldest)
		}
		time.Sleep(time.Minute)
		v.publish(mercure.Update{Topic: "/a"})
		if got := v.get("updates"); !strings.Contains(got, `"rows":[],"last":0,"traced":3`) {
			t.Errorf("after a minute it has %s", got)
		}
		testkit.Check(t, v.hub.Close())
		if got := v.get("store"); !strings.Contains(got, "closed") {
			t.Errorf("a closed hub's store is %s", got)
		}
	})
}

func TestAPublishersIDIsNotTakenForATime(t *testing.T) {
	for _, id := range []string{"7MFB0GPP6C8DSAASRE0ASC7N3S", "urn:ulid:7MFB0GPP6C8DSAASRE0ASC7N3S", "00000000010000000000000000"} {
		v := newVisit(t)
		v.publish(mercure.Update{Topic: "/a", ID: id})
		if got := v.get("store"); !strings.HasPrefix(got, `{"problem":"","kept":1,`) {
			t.Errorf("with the id %s the store is %q", id, got)
		}
	}
}
