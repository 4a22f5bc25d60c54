// Package explain says in plain words whether a subscriber gets an update. The verdict comes from
// history.Interest, which also decides real deliveries; the rest of this package only gives reasons.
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

func (a *Answer) addReason(format string, args ...any) {
	a.reasons = append(a.reasons, fmt.Sprintf(format, args...))
}

func notDelivered(why string) Answer { return Answer{verdict: "Not delivered: " + why + "."} }

func errorText(err error) string { return fault.Redact(strings.TrimPrefix(err.Error(), "mercure: ")) }

// Unpublished returns the answer for an update that the hub would refuse to publish.
func Unpublished(err error) Answer {
	return notDelivered("the update cannot be published: " + errorText(err))
}

// Request returns the answer for the stream that r would open.
func Request(handler *endpoint.SubscribeHandler, r *http.Request, e *record.Entry) Answer {
	if r == nil || r.URL == nil {
		return notDelivered("there is no request")
	}
	method := cmp.Or(r.Method, http.MethodGet)
	if method != http.MethodGet && method != draft.MethodQuery {
		return notDelivered("the request's method is " + fault.Quote(method) + ", and only GET and QUERY open a stream")
	}
	if r.GetBody != nil { // leave the body unread, so that the request can be explained again, or sent
		r = r.Clone(r.Context())
		r.Body, _ = r.GetBody()
	}
	req, err := handler.Parse(r)
	if err != nil {
		refusal := fault.From(err)
		return notDelivered(fmt.Sprintf("the hub refuses the request with %d: %s", refusal.Status, errorText(refusal)))
	}
	if req.Probe {
		return notDelivered("the request is a probe, and opens no stream")
	}
	a := Stream(handler.Compiler, req.Rights.Subject, new(handler.Feed.Interest(req.Query)), req.Members != nil, e)
	if req.Rights == token.Anonymous {
		a.reasons[0] = "The request has no credentials that the hub accepts, so it reads as anonymous."
	}
	if a.Delivered && e.Retain && req.WantsValues() {
		a.addReason("It asks for current values, so it skips this update if a later one has replaced it by then.")
	}
	return a
}

// Stream returns the answer for a subscriber that the hub has already accepted. A bundle is a stream of the
// browser module, which gets updates of every type.
func Stream(c *match.Compiler, subject string, interest *history.Interest, isBundle bool, e *record.Entry) Answer {
	a := Answer{Delivered: interest.Concerns(e)}
	a.explainSubscriber(subject, interest.Grant())
	matched := a.explainMatch(c, interest.Selectors, e)
	a.explainRights(c, interest, e, matched)
	needsListener := hasCustomType(e) && !isBundle
	switch {
	case a.Delivered && needsListener:
		a.verdict = "Delivered, but not to onmessage."
	case a.Delivered:
		a.verdict = "Delivered."
	case matched:
		a.verdict = "Not delivered: the subscriber may not read it."
	default:
		a.verdict = "Not delivered: no selector matches."
	}
	if needsListener {
		a.addReason("It has the type %s, so an EventSource needs addEventListener(%[1]s, ...): onmessage gets only updates with no type.", fault.Quote(e.Type))
	}
	return a
}

// hasCustomType reports whether the update has a type that an EventSource does not pass to onmessage.
func hasCustomType(e *record.Entry) bool { return e.Type != "" && e.Type != "message" }

func topicsOf(e *record.Entry) []string { return append([]string{e.Topic}, e.Alternates...) }

func (a *Answer) explainSubscriber(subject string, grant match.Set) {
	who := "The subscriber has no subject"
	if subject != "" {
		who = "The subscriber is " + fault.Quote(subject)
	}
	if len(grant.List) == 0 {
		a.addReason("%s, and is granted no topics.", who)
	} else {
		a.addReason("%s, and is granted %s.", who, fault.List(grant.Texts()))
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

// explainMatch adds the reason why a selector matches or none does, and reports whether one does.
func (a *Answer) explainMatch(c *match.Compiler, selectors match.Set, e *record.Entry) bool {
	selector, topic, found := firstMatch(selectors, e)
	if found {
		a.addReason("Its selector %s matches the topic %s.", selector, topic)
		return true
	}
	a.addReason("It subscribes to %s, and the update is about %s.", fault.List(selectors.Texts()), fault.List(topicsOf(e)))
	a.explainNearMiss(c, "selector", selectors, e)
	return false
}

func (a *Answer) explainNearMiss(c *match.Compiler, what string, set match.Set, e *record.Entry) {
	if miss, found := findNearMiss(c, set, topicsOf(e)); found {
		a.addReason("The %s %s nearly matches %s: %s.", what, fault.Quote(miss.selector), fault.Quote(miss.topic), strings.Join(miss.why, "; and "))
	}
}

func (a *Answer) explainRights(c *match.Compiler, interest *history.Interest, e *record.Entry, matched bool) {
	grant := interest.Grant()
	if len(e.Targets) > 0 {
		if i := slices.IndexFunc(e.Targets, grant.HasTarget); i >= 0 {
			a.addReason("The update has targets, and the grant names %s.", fault.Quote(e.Targets[i]))
		} else {
			a.addReason("The update is for the targets %s, and the grant names none of them.", fault.List(e.Targets))
		}
	}
	need := "The update is private"
	switch {
	case interest.NeedsNoGrant(e) && matched:
		a.addReason("The update is public, so it needs no grant.")
		return
	case interest.NeedsNoGrant(e), !e.Private && len(e.Targets) > 0:
		return
	case !e.Private:
		need = "Under WithRestrictedReading every update needs a grant"
	}
	if selector, topic, found := firstMatch(grant, e); found {
		a.addReason("%s, and the grant %s covers its topic %s.", need, selector, topic)
		return
	}
	a.addReason("%s, and no grant covers any of its topics. Grant.Subscribe needs a selector for one of: %s.", need, fault.List(topicsOf(e)))
	a.explainNearMiss(c, "grant", grant, e)
}
