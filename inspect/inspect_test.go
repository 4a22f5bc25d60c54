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

// A fixture is a hub and an inspector that allows every request.
type fixture struct {
	*testing.T
	hub  *mercure.Hub
	page http.Handler
}

func newFixture(t *testing.T, options ...mercure.Option) fixture {
	hub := testkit.Must(mercure.New(append(options, mercure.WithSecret(testkit.Secret))...))
	t.Cleanup(func() { _ = hub.Close() })
	return fixture{t, hub, inspect.Handler(hub, func(*http.Request) bool { return true })}
}

func request(page http.Handler, method, query string) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	page.ServeHTTP(w, httptest.NewRequest(method, "/any/where?"+query, nil))
	return w
}

func (f fixture) get(query string) string { return request(f.page, "GET", "get="+query).Body.String() }

func (f fixture) publish(u mercure.Update) { testkit.Must(f.hub.Publish(f.Context(), u)) }

// rowNumbers returns the numbers of a view's rows.
func (f fixture) rowNumbers(query string) (numbers []int) {
	var view struct{ Rows []struct{ Number int } }
	testkit.Check(f, json.Unmarshal([]byte(f.get(query)), &view))
	for _, row := range view.Rows {
		numbers = append(numbers, row.Number)
	}
	return numbers
}

func TestItIsClosedUnlessAllowed(t *testing.T) {
	f := newFixture(t)
	for _, query := range []string{"", "get=script", "get=streams", "get=updates", "get=values", "get=store", "get=pick"} {
		for _, allow := range []func(*http.Request) bool{nil, func(*http.Request) bool { return false }} {
			if got := request(inspect.Handler(f.hub, allow), "GET", query).Code; got != 403 {
				t.Errorf("%q got %d", query, got)
			}
		}
		if get, post := request(f.page, "GET", query), request(f.page, "POST", query); get.Code != 200 || get.Body.Len() == 0 || post.Code != 405 {
			t.Errorf("once allowed, %q got %d, and with POST %d", query, get.Code, post.Code)
		}
	}
	if got := f.hub.Stats().Published; got != 0 {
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
		f := newFixture(t, c.option)
		f.get("updates")
		c.update.Topic, c.update.Data, c.update.Retain = "/a", "the secret", true
		f.publish(c.update)
		for _, list := range []string{"updates", "values"} {
			pick := fmt.Sprint("pick&update=", f.rowNumbers(list)[0])
			if shown := f.get(list+"&reveal=1") + f.get(pick); strings.Contains(shown, "secret") || f.rowNumbers(list+"&q=secret") != nil {
				t.Errorf("%s: unasked, it shows or finds %s", name, shown)
			}
			if shown := f.get(pick + "&reveal=1&node=another"); strings.Contains(shown, "secret") {
				t.Errorf("%s: asked for another node's update, it shows %s", name, shown)
			}
			if shown := f.get(pick + "&reveal=1"); !strings.Contains(shown, "the secret") {
				t.Errorf("%s: when asked, it shows %s", name, shown)
			}
		}
	}
}

func TestItNeverShowsAToken(t *testing.T) {
	for _, start := range []string{"{", "{ ", "{\n", "{\r\n", "{\t"} {
		checkTokenIsHidden(newFixture(t, mercure.WithQueryToken()), testkit.SignWith(testkit.Secret, start+`"alg":"HS256"}`, start+`"sub":"ann"}`))
	}
}

func checkTokenIsHidden(f fixture, token string) {
	t := f.T
	testkit.ServePipes(t, &http.Server{Handler: f.hub}).Listen("?topic=/a?authorization=" + token + "&authorization=" + token)
	f.get("updates")
	f.publish(mercure.Update{Topic: "/" + token, Data: `{"token":"` + token + `"}`})
	shown := f.get("streams") + f.get("updates") + f.get("pick&update=1&stream=1&reveal=1")
	if strings.Contains(shown, token[:30]) || !strings.Contains(shown, "no selector matches") {
		t.Errorf("it shows %s", shown)
	}
	if f.rowNumbers("updates&q="+token[len(token)-12:]) != nil {
		t.Error("the search box looks inside it")
	}
}

func TestItsViewsStaySmall(t *testing.T) {
	f := newFixture(t)
	server := testkit.ServePipes(t, &http.Server{Handler: f.hub})
	for n := range 150 {
		server.Listen("?topic="+strings.Repeat("x", 4000), testkit.Bearer(testkit.Sign(fmt.Sprintf(`{"sub":"user%d"}`, n))))
	}
	f.get("updates")
	f.publish(mercure.Update{Topic: "/first"})
	first := f.rowNumbers("updates")[0]
	for n := range 5000 {
		f.publish(mercure.Update{Topic: fmt.Sprint("/", n), Data: strings.Repeat("x", 4000), Retain: true})
	}
	for _, list := range []string{"streams", "updates", "values"} {
		if rows, size := len(f.rowNumbers(list)), len(f.get(list)); rows != 100 || size > 50_000 {
			t.Errorf("%s has %d rows in %d bytes", list, rows, size)
		}
	}
	if len(f.rowNumbers("streams&q=USER149")) != 1 || len(f.rowNumbers("updates&q=/4999")) != 1 || len(f.rowNumbers("values&q=/4999")) != 1 {
		t.Error("a filter does not find the one row")
	}
	if got := f.get(fmt.Sprint("pick&update=", first)); !strings.Contains(got, "/first") {
		t.Errorf("a row that was shown can no longer be picked: %s", got)
	}
}

func TestItShowsTheStoreAndStopsTracingWhenIdle(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t, mercure.WithStore(mercure.NewMemoryStore(mercure.Retention{Count: 2})))
		f.get("updates")
		for range 3 {
			f.publish(mercure.Update{Topic: "/a"})
			time.Sleep(time.Second)
		}
		oldest := time.Now().Add(-2 * time.Second).Format(time.RFC3339)
		if got := f.get("store"); !strings.HasPrefix(got, `{"problem":"","oldest":"`+oldest+`","kept":2,`) {
			t.Errorf("the store is %s, and its oldest update is of %s", got, oldest)
		}
		time.Sleep(time.Minute)
		f.publish(mercure.Update{Topic: "/a"})
		if got := f.get("updates"); !strings.Contains(got, `"rows":[],"last":0,"traced":3`) {
			t.Errorf("after a minute it has %s", got)
		}
		testkit.Check(t, f.hub.Close())
		if got := f.get("store"); !strings.Contains(got, "closed") {
			t.Errorf("a closed hub's store is %s", got)
		}
	})
}

func TestAPublishersIDIsNotTakenForATime(t *testing.T) {
	for _, id := range []string{"7MFB0GPP6C8DSAASRE0ASC7N3S", "urn:ulid:7MFB0GPP6C8DSAASRE0ASC7N3S", "00000000010000000000000000"} {
		f := newFixture(t)
		f.publish(mercure.Update{Topic: "/a", ID: id})
		if got := f.get("store"); !strings.HasPrefix(got, `{"problem":"","kept":1,`) {
			t.Errorf("with the id %s the store is %q", id, got)
		}
	}
}

func TestTextThatWouldMisleadOrStallIsEscaped(t *testing.T) {
	f := newFixture(t)
	f.get("updates")
	f.publish(mercure.Update{Topic: "/caf\u00e9/a\u202eb\u200b", Data: "a" + strings.Repeat("\u0301", 32_000)})
	if got := f.get("updates"); !strings.Contains(got, `/café/a\\u202eb\\u200b`) {
		t.Errorf("the list has %.300s", got)
	}
	got := f.get(fmt.Sprint("pick&update=", f.rowNumbers("updates")[0]))
	if marks := strings.Count(got, "\u0301"); marks != 4 || len(got) > 100_000 {
		t.Errorf("the update is shown with %d combining marks, in %d bytes", marks, len(got))
	}
}

func TestATypedUpdateIsSimplyDeliveredToTheModule(t *testing.T) {
	f := newFixture(t, mercure.WithAnonymous())
	testkit.ServePipes(t, &http.Server{Handler: f.hub}).Listen("?topic=a&mercure_sub=0+all+")
	f.get("updates")
	f.publish(mercure.Update{Topic: "a", Type: "typing"})
	got := f.get(fmt.Sprint("pick&update=", f.rowNumbers("updates")[0], "&stream=", f.rowNumbers("streams")[0]))
	if !strings.Contains(got, `"Delivered."`) || strings.Contains(got, "onmessage") {
		t.Errorf("the explanation is %s", got)
	}
}
