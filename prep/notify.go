package prep

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/codec/form"
)

// A Notification says that a resource has changed.
type Notification struct {
	// Resource is the resource's name, as returned by the function given to [WithResource].
	// By default that is its path and query.
	Resource string
	// Method is the HTTP method of the request that made the change. If no request made it,
	// use the method that would have. "DELETE" ends the resource's streams.
	Method string
	// ETag is the entity tag of the new representation, if it is known.
	ETag string
	// ContentLocation is the resource that a POST created or changed, if the response names
	// one. It may be this resource.
	ContentLocation string
	// Deltas maps media types to descriptions of the change, for listeners that ask for
	// them.
	Deltas map[string][]byte
	// Date is the time of the change. The default is the current time.
	Date time.Time
	// ID is the Event-ID. Notify ignores any value that the caller sets.
	ID string
}

// storedNotification is a notification encoded as the data of an update. It is described in
// docs/formats.md.
type storedNotification struct {
	Version  int               `json:"v"`
	Method   string            `json:"method"`
	Date     time.Time         `json:"date"`
	ETag     string            `json:"etag,omitempty"`
	Location string            `json:"location,omitempty"`
	Deltas   map[string][]byte `json:"deltas,omitempty"`
}

// topic gives each resource a topic of its own that any hub accepts. One with a
// query is hashed, since queries can hold secrets.
func (n *Notifier) topic(resource string) string {
	if n.resource == nil {
		resource = form.Normalize(resource, form.Unreserved)
	}
	if len(resource) > 256 || strings.Contains(resource, "?") {
		return "urn:prep-sha256:" + digest(resource)
	}
	return "urn:prep:" + form.Escape(resource, func(c byte) bool { return c == '/' || form.Unreserved(c) })
}

func digest(text string) string {
	sum := sha256.Sum256([]byte(text))
	return hex.EncodeToString(sum[:])
}

// idSuffix returns the suffix of every Event-ID of a topic. A stream resumes only from an id with that
// suffix. Otherwise anyone could use an old id from another topic to replay deltas from before they
// had access.
func idSuffix(topic string) string { return ":" + digest(topic)[:16] }

// Notify tells a resource's listeners about a change that was not made through the
// middleware, and returns the Event-ID. It omits deltas that would make the notification
// too large for the hub. It returns the same errors as [mercure.Hub.Publish].
func (n *Notifier) Notify(ctx context.Context, change Notification) (id string, err error) {
	if change.Resource == "" || change.Method == "" || strings.Trim(change.Method, "ABCDEFGHIJKLMNOPQRSTUVWXYZ-") != "" {
		return "", fmt.Errorf(`%w: a notification needs a Resource, and a Method such as "PUT"`, mercure.ErrInvalid)
	}
	if change.Date.IsZero() {
		change.Date = time.Now()
	}
	s := storedNotification{1, change.Method, change.Date.UTC(), change.ETag, change.ContentLocation, change.Deltas}
	if change.ID, err = n.publish(ctx, change.Resource, s); errors.Is(err, mercure.ErrTooLarge) && s.Deltas != nil {
		s.Deltas = nil
		change.ID, err = n.publish(ctx, change.Resource, s)
	}
	if err != nil || n.update == nil {
		return change.ID, err
	}
	if u, ok := n.update(change); ok {
		_, err = n.hub.Publish(ctx, u)
	}
	return change.ID, err
}

func (n *Notifier) publish(ctx context.Context, resource string, s storedNotification) (string, error) {
	data, err := json.Marshal(s)
	if err != nil {
		return "", fmt.Errorf("prep: %w: %w", mercure.ErrInvalid, err)
	}
	topic := n.topic(resource)
	return n.hub.Publish(ctx, mercure.Update{Topic: topic, ID: "urn:prep:" + rand.Text() + idSuffix(topic), Data: string(data), Private: true})
}

// decode trusts private updates only, since anyone who may publish at all may
// be able to publish a public one on our topic.
func decode(u mercure.Update, resource string) (Notification, bool) {
	var s storedNotification
	if !u.Private || json.Unmarshal([]byte(u.Data), &s) != nil || s.Version != 1 {
		return Notification{}, false
	}
	if s.Method == http.MethodDelete {
		s.Deltas = nil
	}
	return Notification{resource, s.Method, s.ETag, s.Location, s.Deltas, s.Date, u.ID}, true
}
