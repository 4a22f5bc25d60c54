// Package token verifies and signs the tokens of every draft, and turns them
// into one form of rights.
package token

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/mercure/mercure/internal/match"
)

// Role is a set of client roles whose tokens a key may sign.
type Role uint8

// The roles.
const (
	Subscriber Role = 1 << iota
	Publisher
)

func (r Role) String() string {
	switch r {
	case Subscriber:
		return "subscribers"
	case Publisher:
		return "publishers"
	default:
		return "both publishers and subscribers"
	}
}

// A Grant is rights as the application writes them.
type Grant struct {
	Subject            string
	Subscribe, Publish []match.Spec
	Payload            json.RawMessage
	Expires            time.Time
}

// Rights is what a client may do. It is immutable.
type Rights struct {
	Draft08            bool // the token is of draft -08, so that draft's rules apply to its holder
	Subject            string
	Subscribe, Publish match.Set
	HasPublishList     bool // the token has a publish list, which may be empty
	Expires            time.Time
	// FromSession says that the application worked the rights out for this request, so they cannot be out of date.
	FromSession bool

	payloads []payload
	signed   *Rights // the token's own rights, if the application has revised them
}

// Anonymous is the rights of a client with no credentials. Callers recognize it by comparing pointers.
var Anonymous = &Rights{}

type payload struct {
	topics *match.Set // nil for every subscription
	value  json.RawMessage
}

// Payload returns the payload for a subscription to the selector, or nil.
func (r *Rights) Payload(selector string) json.RawMessage {
	topic := match.NewTopics(selector)
	for _, p := range r.payloads {
		if p.topics == nil || p.topics.MatchesAny(topic) {
			return p.value
		}
	}
	return nil
}

// ReadingDigest returns a hash of the subject, a dot, and a hash of the subscribe selectors.
func (r *Rights) ReadingDigest() string {
	var selectors []string
	for _, s := range r.Subscribe.List {
		selectors = append(selectors, s.String())
	}
	slices.Sort(selectors)
	subject, reading := sha256.Sum256([]byte(r.Subject)), sha256.Sum256(fmt.Appendf(nil, "%q", selectors))
	return fmt.Sprintf("%x.%x", subject[:12], reading[:12])
}

// maxFingerprints is the most selectors that a fingerprint lists one by one.
const maxFingerprints = 64

// Fingerprint returns a list of hashes: of the subject, and of each subscribe selector that the credentials themselves
// hold. A client compares two lists to learn whether its new credentials lack something that the old ones had.
func (r *Rights) Fingerprint() string {
	if r == Anonymous {
		return "anonymous"
	}
	signed := cmp.Or(r.signed, r)
	items := []string{signed.ReadingDigest()}
	if len(signed.Subscribe.List) <= maxFingerprints {
		items = []string{"subject:" + signed.Subject}
		for _, s := range signed.Subscribe.List {
			items = append(items, s.String())
		}
	}
	for i, item := range items {
		sum := sha256.Sum256([]byte(item))
		items[i] = base64.RawURLEncoding.EncodeToString(sum[:6])
	}
	return strings.Join(items, ",")
}

// Compile returns the rights that a grant gives.
func (g Grant) Compile(c *match.Compiler) (*Rights, error) {
	r := &Rights{Subject: g.Subject, Expires: g.Expires}
	if g.Payload != nil {
		r.payloads = []payload{{value: g.Payload}}
	}
	var err error
	if r.Subscribe, err = c.Compile(g.Subscribe); err != nil {
		return nil, err
	}
	if r.Publish, err = c.Compile(g.Publish); err != nil {
		return nil, err
	}
	return r, nil
}

// Grant returns the rights as the application would write them. Its Publish is nil unless
// there is a right to publish, and its Payload is the first, if there are several.
func (r *Rights) Grant() Grant {
	g := Grant{Subject: r.Subject, Subscribe: r.Subscribe.Specs(), Publish: r.Publish.Specs(), Expires: r.Expires}
	if r.HasPublishList && g.Publish == nil {
		g.Publish = []match.Spec{}
	}
	for _, p := range r.payloads {
		if g.Payload == nil {
			g.Payload = slices.Clone(p.value)
		}
	}
	return g
}

// Revise returns the rights of a token whose grant the application has changed to g. The new rights
// expire no later than the old ones, and keep the subject unless g names another.
func (r *Rights) Revise(g Grant, c *match.Compiler) (*Rights, error) {
	revised, err := g.Compile(c)
	if err != nil {
		return nil, err
	}
	revised.signed = r
	revised.Draft08, revised.Subject = r.Draft08, cmp.Or(g.Subject, r.Subject)
	if g.Expires.IsZero() || !r.Expires.IsZero() && r.Expires.Before(g.Expires) {
		revised.Expires = r.Expires
	}
	// An empty list is a right to publish on every topic, so a list that the application emptied must
	// not count as one.
	keptEmpty := len(r.Publish.List) == 0 && g.Publish != nil
	revised.HasPublishList = r.HasPublishList && (len(g.Publish) > 0 || keptEmpty)
	if bytes.Equal(g.Payload, r.Grant().Payload) {
		revised.payloads = r.payloads
	}
	return revised, nil
}
