package mercure_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/mercure/mercure"
)

type peopleReply struct {
	Subscriptions []struct {
		Person  string
		Payload map[string]string
	}
}

func TestPeopleAreListedOnlyWithTheGrantForTheirTopic(t *testing.T) {
	topics := []string{"/rooms/1", "/rooms/1/secret", "/rooms/{id}", "/rooms/é :*(x)", "/rooms", "/other", "/rooms%2F1", "a"}
	for _, protocol := range []mercure.Protocol{mercure.Draft04, mercure.Draft05, mercure.Draft07, mercure.Draft08} {
		s := start(t, open(mercure.WithPresence(), mercure.WithProtocol(protocol), mercure.WithURL("https://example.com"+mercure.Path))...)
		for _, topic := range topics {
			s.Listen("?match="+esc(topic), bearer(must(s.hub.Token(mercure.Grant{Subject: "ann", Subscribe: everything, Payload: map[string]string{"in": topic}}))))
		}
		expectAllowed := func(granted mercure.Selector, isAllowed func(topic string) bool) {
			t.Helper()
			token := bearer(must(s.hub.Token(mercure.Grant{Subscribe: []mercure.Selector{granted}})))
			for _, topic := range topics {
				reply := s.get("?mercure_presence="+esc(topic), token)
				if !isAllowed(topic) {
					reply.Expect(t, 403, "PresenceSelector")
				} else if list := decode[peopleReply](t, reply.Body).Subscriptions; len(list) != 1 || list[0].Payload["in"] != topic {
					t.Errorf("under %v, %s lists %s", protocol, topic, reply.Body)
				}
			}
		}
		for _, granted := range append(topics, ".", "..", "*", "") {
			expectAllowed(s.hub.PresenceSelector(granted), func(topic string) bool { return topic == granted })
			expectAllowed(s.hub.PresencePrefixSelector(granted), func(topic string) bool { return strings.HasPrefix(topic, granted) })
		}
	}
}

func TestAListOfPeopleThatCannotBeServedSaysWhy(t *testing.T) {
	start(t, open()...).get("?mercure_presence=a").Expect(t, 400, "WithPresence")
	s := start(t, open(mercure.WithPresence())...)
	s.get("?mercure_presence=").Expect(t, 400, "must be a topic")
	s.get("?mercure_presence="+strings.Repeat("x", 5000)).Expect(t, 400, "TopicBytes")
}

func TestAPersonHasOneIDOnEveryNode(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		idsOn := func(s *site) (ids []string) {
			token := bearer(must(s.hub.Token(mercure.Grant{Subscribe: everything})))
			for _, sub := range decode[peopleReply](t, s.get("?mercure_presence=room", token).Body).Subscriptions {
				ids = append(ids, sub.Person)
			}
			return ids
		}
		join := func(s *site, subject string) {
			s.Listen("?topic=room", bearer(must(s.hub.Token(mercure.Grant{Subject: subject}))))
			synctest.Wait()
		}
		options := open(keep(100), mercure.WithPresence())
		first, second := inBubble(t, &http.Server{}, options...), inBubble(t, &http.Server{}, options...)
		join(first, "ann@example.com")
		join(second, "ann@example.com")
		join(second, "")
		join(second, "")
		distinct := map[string]bool{}
		for _, id := range idsOn(first) {
			distinct[id] = true
		}
		if len(distinct) != 3 {
			t.Errorf("Ann and two visitors have the ids %v", idsOn(first))
		}
		for _, node := range []*site{second, inBubble(t, &http.Server{}, options...)} {
			expectText(t, fmt.Sprint(idsOn(node)), fmt.Sprint(idsOn(first)))
		}
		elsewhere := inBubble(t, &http.Server{}, open(mercure.WithPresence())...)
		join(elsewhere, "ann@example.com")
		if distinct[idsOn(elsewhere)[0]] {
			t.Error("the id can be computed from the subject alone")
		}
	})
}
