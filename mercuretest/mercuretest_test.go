package mercuretest_test

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/mercure/mercure"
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
		if expectation(); len(failures) != 1 || !strings.Contains(failures[0], want) {
			t.Errorf("got %q, want %q", failures, want)
		}
	}
}
