package mercuretest_test

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
	"github.com/mercure/mercure/mercuretest"
)

// ship is an application's domain code.
func ship(p mercure.Publisher, user string) {
	_, _ = p.Publish(context.Background(), mercure.Update{Topic: "/users/" + user + "/orders", Data: "shipped", Private: true})
}

func grant(user string) mercure.Grant {
	return mercure.Grant{Subject: user, Subscribe: []mercure.Selector{mercure.Exact("/users/" + user + "/orders")}}
}

// printingT shows the failures that a *testing.T would report.
type printingT struct {
	testing.TB
	out func(string)
}

func (printingT) Helper()                             {}
func (printingT) Cleanup(func())                      {}
func (t printingT) Errorf(format string, args ...any) { t.out(fmt.Sprintf(format, args...)) }
func (t printingT) Fatalf(format string, args ...any) { t.Errorf(format, args...) }

func Example() {
	t := printingT{out: func(failure string) { fmt.Println(failure) }} // in a test, its *testing.T
	hub := mercuretest.NewHub(t)
	defer hub.Close()

	ship(hub, "ann")

	u := hub.ExpectPublished("/users/ann/orders")
	hub.ExpectReceives(grant("ann"), u)
	hub.ExpectNotReceives(grant("bob"), u)

	hub.ExpectReceives(grant("bob"), u) // which fails
	// Output: "bob", who may subscribe to ["/users/bob/orders"], would not get the update on "/users/ann/orders" (private: true)
}

func TestExpectationsFailWhenTheyShould(t *testing.T) {
	var failures []string
	hub := mercuretest.NewHub(printingT{t, func(failure string) { failures = append(failures, failure) }})
	defer hub.Close()
	ship(hub, "ann")
	u, expired := hub.ExpectPublished("/users/ann/orders"), grant("ann")
	expired.Expires = time.Now().Add(-time.Second)
	for want, expectation := range map[string]func(){
		`updates on ["/users/ann/orders"]`: func() { hub.ExpectPublished("/other") },
		"would get":                        func() { hub.ExpectNotReceives(grant("ann"), u) },
		"would not get":                    func() { hub.ExpectReceives(expired, u) },
		"was not published":                func() { hub.ExpectNotReceives(grant("bob"), mercure.Update{Topic: "/typo"}) },
	} {
		failures = nil
		expectation()
		if len(failures) != 1 || !strings.Contains(failures[0], want) {
			t.Errorf("got %q, want %q", failures, want)
		}
	}
}

func ExampleHub_Connect() {
	t := printingT{out: func(failure string) { fmt.Println(failure) }} // in a test, its *testing.T
	hub := mercuretest.NewHub(t)
	defer hub.Close()
	ann, bob := hub.Connect(grant("ann")), hub.Connect(grant("bob"))

	ship(hub, "ann")
	_ = hub.Revoke(context.Background(), "ann")
	ship(hub, "ann")

	fmt.Println(ann.ExpectNext("/users/ann/orders").Data)
	ann.ExpectEnded()
	ann.ExpectNothing()
	bob.ExpectNothing()
	bob.ExpectEnded() // which fails
	// Output:
	// shipped
	// "bob" is still connected; call Hub.Revoke with that subject
}

func TestExpectationsOfUsersAndValues(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var failure string
		hub := mercuretest.NewHub(printingT{t, func(text string) { failure += text }})
		defer hub.Close()
		expect := func(want string, expectation func()) {
			t.Helper()
			failure = ""
			expectation()
			if !strings.Contains(failure, want) || want == "" && failure != "" {
				t.Errorf("got %q, want %q", failure, want)
			}
		}
		ship(hub, "ann") // before she connects
		ship(hub, "cat")
		shortLived := grant("bob")
		shortLived.Expires = time.Now().Add(time.Minute)
		ann, bob := hub.Connect(grant("ann")), hub.Connect(shortLived)
		expect("should have received an update", func() { ann.ExpectNext("/users/ann/orders") })
		ship(hub, "ann")
		expect(`has received some on ["/users/ann/orders"]`, func() { ann.ExpectNext("/other") })
		expect("nothing more", ann.ExpectNothing)
		expect("", func() { ann.ExpectNext("/users/ann/orders") })
		expect("", ann.ExpectConnected)
		expect("still connected", bob.ExpectEnded)

		ship(hub, "ann")
		_ = hub.Revoke(t.Context(), "ann")
		time.Sleep(time.Hour) // a slow test loses nothing
		expect("no longer connected", ann.ExpectConnected)
		expect("", func() { ann.ExpectNext("/users/ann/orders") })
		expect("", bob.ExpectEnded)

		_, _ = hub.Publish(t.Context(), mercure.Update{Topic: "/job", Alternates: []string{"/alias"}, Data: "done", Private: true, Retain: true})
		expect("", func() { hub.ExpectValue("/job", "done") })
		expect("", func() { hub.ExpectValue("/alias", "") })
		expect(`is "done", want ""`, func() { hub.ExpectValue("/job", "") })
		expect("no current value", func() { hub.ExpectValue("/users/ann/orders", "shipped") })
	})
}

func TestAUserIgnoresEphemeralUpdatesBeforeAndAfterARevocation(t *testing.T) {
	hub := mercuretest.NewHub(t)
	ann := hub.Connect(mercure.Grant{Subject: "ann"})
	_, err := hub.PublishAll(t.Context(), mercure.Update{Topic: "typing", Ephemeral: true}, mercure.Update{Topic: "message"})
	testkit.Check(t, err)
	ann.ExpectNext("message")
	testkit.Check(t, hub.Revoke(t.Context(), "ann"))
	ann.ExpectNothing()
}
