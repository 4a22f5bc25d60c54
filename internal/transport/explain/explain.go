// Package explain says in plain words whether a subscriber gets an update. The verdict is
// that of history.Interest, which delivers; all else here only gives reasons.
package explain

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/mercure/mercure/internal/auth/token"
	"github.com/mercure/mercure/internal/core/history"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/fault"
	"github.com/mercure/mercure/internal/match"
	"github.com/mercure/mercure/internal/transport/draft"
	"github.com/mercure/mercure/internal/transport/endpoint"
)

// An Answer is a verdict with its reasons.
type Answer struct {
	Delivered bool
	verdict   string
	reasons   []string
}

func (a Answer) String() string { return strings.Join(append([]string{a.verdict}, a.reasons...), "\n") }

func (a *Answer) say(format string, args ...any) {
	a.reasons = append(a.reasons, fmt.Sprintf(format, args...))
}

func never(why string) Answer { return Answer{verdict: "Not delivered: " + why + "."} }

func sentence(err error) string { return fault.Redact(strings.TrimPrefix(err.Error(), "mercure: ")) }

// Unpublished is for an update that the hub would refuse.
func Unpublished(err error) Answer { return never("the update cannot be published: " + sentence(err)) }

// Request is for a stream that is yet to be opened.
func Request(desk *endpoint.SubscribeHandler, r *http.Request, e *record.Entry) Answer {
	if r == nil || r.URL == nil {
		return never("there is no request")
	}
	method := cmp.Or(r.Method, http.MethodGet)
	if method != http.MethodGet && method != draft.MethodQuery {
		return never("the request's method is " + fault.Quote(method) + ", and only GET and QUERY open a stream")
	}
	if r.GetBody != nil { // so that it can be asked about again, or sent
		r = r.Clone(r.Context())
		r.Body, _ = r.GetBody()
	}
	req, err := desk.Parse(r)
	if err != nil {
		refusal := fault.From(err)
		return never(fmt.Sprintf("the hub refuses the request with %d: %s", refusal.Status, sentence(refusal)))
	}
	if req.Probe {
		return never("the request is a probe, and opens no stream")
	}
	a := Stream(desk.Compiler, req.Rights.Subject, new(desk.Feed.Interest(req.Query)), e)
	if req.Rights == token.Anonymous {
		a.reasons[0] = "The request has no credentials that the hub accepts, so it reads as anonymous."
	}
	if a.Delivered && e.Retain && req.WantsValues() {
		a.say("It asks for current values, so it skips this update if a later one has replaced it by then.")
	}
	return a
}

// Stream is for a subscriber that has been let in.
func Stream(c *match.Compiler, subject string, in *history.Interest, e *record.Entry) Answer {
	a := Answer{Delivered: in.Concerns(e)}
	a.sayWho(subject, in.Grant())
	matched := a.sayMatch(c, in.Selectors, e)
	a.sayRights(c, in, e, matched)
	switch {
	case a.Delivered && typed(e):
		a.verdict = "Delivered, but not to onmessage."
	case a.Delivered:
		a.verdict = "Delivered."
	case matched:
		a.verdict = "Not delivered: the subscriber may not read it."
	default:
		a.verdict = "Not delivered: no selector matches."
	}
	if typed(e) {
		a.say("It has the type %s, so an EventSource needs addEventListener(%[1]s, ...): onmessage gets only updates with no type.", fault.Quote(e.Type))
	}
	return a
}

func typed(e *record.Entry) bool { return e.Type != "" && e.Type != "message" }

func topicsOf(e *record.Entry) []string { return append([]string{e.Topic}, e.Alternates...) }

func (a *Answer) sayWho(subject string, grant match.Set) {
	who := "The subscriber has no subject"
	if subject != "" {
		who = "The subscriber is " + fault.Quote(subject)
	}
	if len(grant.List) == 0 {
		a.say("%s, and is granted no topics.", who)
	} else {
		a.say("%s, and is granted %s.", who, fault.List(grant.Texts()))
	}
}

// firstMatch returns a selector and a topic that match, quoted.
func firstMatch(set match.Set, e *record.Entry) (selector, topic string, found bool) {
	for i := range e.Topics {
		for _, s := range set.List {
			if s.Matches(&e.Topics[i]) {
				return fault.Quote(s.Text), fault.Quote(e.Topics[i].Text), true
			}
		}
	}
	return "", "", false
}

func (a *Answer) sayMatch(c *match.Compiler, selectors match.Set, e *record.Entry) bool {
	selector, topic, found := firstMatch(selectors, e)
	if found {
		a.say("Its selector %s matches the topic %s.", selector, topic)
		return true
	}
	a.say("It subscribes to %s, and the update is about %s.", fault.List(selectors.Texts()), fault.List(topicsOf(e)))
	a.sayNearMiss(c, "selector", selectors, e)
	return false
}

func (a *Answer) sayNearMiss(c *match.Compiler, what string, set match.Set, e *record.Entry) {
	if miss, found := nearestMiss(c, set, topicsOf(e)); found {
		a.say("The %s %s nearly matches %s: %s.", what, fault.Quote(miss.selector), fault.Quote(miss.topic), strings.Join(miss.why, "; and "))
	}
}

func (a *Answer) sayRights(c *match.Compiler, in *history.Interest, e *record.Entry, matched bool) {
	grant := in.Grant()
	if len(e.Targets) > 0 {
		if i := slices.IndexFunc(e.Targets, grant.HasTarget); i >= 0 {
			a.say("The update has targets, and the grant names %s.", fault.Quote(e.Targets[i]))
		} else {
			a.say("The update is for the targets %s, and the grant names none of them.", fault.List(e.Targets))
		}
	}
	need := "The update is private"
	switch {
	case in.NeedsNoGrant(e) && matched:
		a.say("The update is public, so it needs no grant.")
		return
	case in.NeedsNoGrant(e), !e.Private && len(e.Targets) > 0:
		return
	case !e.Private:
		need = "Under WithRestrictedReading every update needs a grant"
	}
	if selector, topic, found := firstMatch(grant, e); found {
		a.say("%s, and the grant %s covers its topic %s.", need, selector, topic)
		return
	}
	a.say("%s, and no grant covers any of its topics. Grant.Subscribe needs a selector for one of: %s.", need, fault.List(topicsOf(e)))
	a.sayNearMiss(c, "grant", grant, e)
}
