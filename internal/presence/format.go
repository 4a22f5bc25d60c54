package presence

import (
	"encoding/json"
	"strings"

	"github.com/mercure/mercure/internal/codec/form"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/match"
	"github.com/mercure/mercure/internal/transport/draft"
)

// PathSegment follows the hub's path in every subscription's URL.
const PathSegment = "/subscriptions"

const jsonLDContext = "https://mercure.rocks/"

// Format is the format in which one draft writes subscriptions.
type Format struct {
	Draft int    // 5, 7 or 8
	Path  string // the hub's path
}

// A document has the JSON fields of every draft; each Format fills in only its own.
type document struct {
	Context       string          `json:"@context,omitempty"`
	OldID         string          `json:"@id,omitempty"`
	OldType       string          `json:"@type,omitempty"`
	ID            string          `json:"id,omitempty"`
	Type          string          `json:"type,omitempty"`
	Topic         string          `json:"topic,omitempty"`
	MatchType     string          `json:"match_type,omitempty"`
	Match         string          `json:"match,omitempty"`
	Subscriber    string          `json:"subscriber,omitempty"`
	Active        *bool           `json:"active,omitempty"`
	Payload       json.RawMessage `json:"payload,omitempty"`
	LastEventID   string          `json:"lastEventID,omitempty"`
	Subscriptions []document      `json:"subscriptions,omitzero"`
}

func (s *Subscription) matchType() string {
	if s.Kind == match.URLPattern {
		return "urlpattern"
	}
	return "exact"
}

func (sh Format) url(segments ...string) string {
	var b strings.Builder
	b.WriteString(sh.Path + PathSegment)
	for _, segment := range segments {
		b.WriteString("/" + form.Escape(segment, form.Unreserved))
	}
	return b.String()
}

// segments returns the segments of a subscription's path in the API. Draft -05 has no API, so it uses that
// of -07.
func (sh Format) segments(s *Subscription) []string {
	if sh.Draft == 8 {
		return []string{s.matchType(), s.Text, s.Subscriber}
	}
	return []string{s.Text, s.Subscriber}
}

func (sh Format) document(s *Subscription, active bool) document {
	d := document{ID: sh.url(sh.segments(s)...), Subscriber: s.Subscriber, Active: &active, Payload: s.Payload}
	if sh.Draft == 8 {
		d.Type, d.MatchType, d.Match = "subscription", s.matchType(), s.Text
	} else {
		d.Context, d.Type, d.Topic = jsonLDContext, "Subscription", s.Text
	}
	return d
}

func (sh Format) eventTopic(s *Subscription) string {
	if sh.Draft == 5 {
		return sh.url(s.Subscriber, s.Text)
	}
	return sh.url(sh.segments(s)...)
}

func (sh Format) update(s *Subscription, active bool) record.Update {
	d := sh.document(s, active)
	u := record.Update{Topic: sh.eventTopic(s), Private: true}
	switch sh.Draft {
	case 5:
		d = document{OldID: u.Topic, OldType: jsonLDContext + "Subscription", Topic: s.Text, Active: &active, Payload: s.Payload}
	case 8:
		u.Type = draft.ReservedType
	}
	u.Data = d.String()
	return u
}

func (d document) String() string {
	text, _ := json.Marshal(d) // payloads were checked when they came in
	return strings.ToValidUTF8(string(text), "\ufffd")
}
