package presence

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"net/http"
	"regexp"
	"strings"
	"time"

	"github.com/mercure/mercure/internal/auth/token"
	"github.com/mercure/mercure/internal/codec/form"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/fault"
	"github.com/mercure/mercure/internal/match"
)

// The browser module lists people, and not subscriptions. A person's id is a keyed hash of the subject, so that it does not
// reveal the subject. A hub may have no secret, so the nodes agree on a key through the log: every message carries one, and each
// node uses the least that it has read. Keys sort by age, so a new node adopts the key that is in use.

// newPersonKey returns the key that a node proposes until it has read one.
func newPersonKey() string { return fmt.Sprintf("%012x", time.Now().UnixMilli()) + rand.Text() }

// adoptPersonKey applies the key of a message. The caller holds t.mu.
func (t *Tracker) adoptPersonKey(key string) {
	if key != "" && (!t.hasReadKey || key < *t.personKey.Load()) {
		t.personKey.Store(&key)
		t.hasReadKey = true
	}
}

// personID starts with a tag of the key and a dot, by which a page can tell that its list has been made with another key.
func personID(key string, s *Subscription) string {
	hash := func(text string) []byte {
		mac := hmac.New(sha256.New, []byte(key))
		mac.Write([]byte(text))
		return mac.Sum(nil)
	}
	name := "subject " + s.Subject
	if s.Subject == "" {
		name = "subscriber " + s.Subscriber
	}
	return hex.EncodeToString(hash("tag")[:4]) + "." + hex.EncodeToString(hash(name)[:12])
}

// A personField is a cached result of formatPerson. It is valid only for the same event and the same key.
type personField struct{ eventID, key, text string }

// AppendPerson appends the field of a bundle that says whom a presence event is about.
func (t *Tracker) AppendPerson(b []byte, e *record.Entry) []byte {
	key := *t.personKey.Load()
	cached := &t.personFields[e.Seq%uint64(len(t.personFields))]
	field := cached.Load()
	if field == nil || field.eventID != e.ID || field.key != key {
		field = &personField{strings.Clone(e.ID), key, formatPerson(key, e.Note)}
		cached.Store(field)
	}
	return append(b, field.text...)
}

func formatPerson(key, note string) string {
	var m message
	if json.Unmarshal([]byte(note), &m) != nil || len(m.Subs) != 1 || m.Subs[0] == nil {
		return ""
	}
	text := "person: " + personID(key, m.Subs[0])
	if m.Op == opLeave && !m.Final {
		text += " may-return"
	}
	return text + "\n"
}

var urlPatternSyntax = regexp.MustCompile(`[:*(){}+?\\]`)

// EventSelector returns the selector for the events of everyone who subscribes to a topic, or with isPrefix
// to any topic that starts with that text.
func (sh Format) EventSelector(topic string, isPrefix bool) match.Spec {
	path, segment := sh.Path+PathSegment, form.Escape(topic, form.Unreserved)
	if isPrefix && sh.Draft == 8 {
		segment += "*"
	} else if isPrefix {
		segment += "{rest}"
	}
	switch {
	case sh.Draft == 5:
		return match.Spec{Kind: match.Template, Text: path + "/{subscriber}/" + segment}
	case sh.Draft == 7:
		return match.Spec{Kind: match.Template, Text: path + "/" + segment + "/{subscriber}"}
	case topic == "." || topic == "..":
		// A URL Pattern would resolve these segments, and then match the lists of other topics. This matches no event.
		return match.Spec{Kind: match.Exact, Text: path + "/none"}
	}
	return match.Spec{Kind: match.URLPattern, Text: urlPatternSyntax.ReplaceAllString(path, `\$0`) + "/exact/" + segment + "/:subscriber"}
}

// peopleReply is the list with which a page starts, and what it needs to follow the changes.
type peopleReply struct {
	Selector      map[string]string    `json:"selector"` // as the browser module takes it
	Cursor        string               `json:"cursor"`
	Subscriptions []personSubscription `json:"subscriptions"`
}

type personSubscription struct {
	Topic   string          `json:"topic"` // of its events
	Person  string          `json:"person"`
	Payload json.RawMessage `json:"payload,omitempty"`
}

// ServePeople lists the subscriptions to a topic, for a client that may read all their events.
func (t *Tracker) ServePeople(w http.ResponseWriter, r *http.Request, topic string, rights *token.Rights) error {
	// Only a grant that covers every subscriber can match the event of one that has just been made up.
	sample := t.eventTopic(&Subscription{Subscriber: record.NewID(), Text: topic})
	if !rights.Subscribe.MatchesAny(match.NewTopics(sample)) {
		return fault.Forbidden.New("no right to see who is subscribed to " + fault.Quote(topic) + "; add Hub.PresenceSelector of that topic to Grant.Subscribe")
	}
	subs, at, err := t.List(r.Context(), func(s *Subscription) bool { return s.Text == topic && (t.Draft != 8 || s.Kind != match.URLPattern) })
	if err != nil {
		return err
	}
	selector, name := t.EventSelector(topic, false), "topic"
	if selector.Kind == match.URLPattern {
		name = "urlPattern"
	}
	reply := peopleReply{Selector: map[string]string{name: selector.Text}, Cursor: at.Cursor(), Subscriptions: []personSubscription{}}
	key := *t.personKey.Load()
	for _, sub := range subs {
		reply.Subscriptions = append(reply.Subscriptions, personSubscription{t.eventTopic(sub), personID(key, sub), sub.Payload})
	}
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	_ = json.NewEncoder(w).Encode(reply) // payloads were checked when they came in, so only the client can fail
	return nil
}
