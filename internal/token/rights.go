// Package token checks and mints the tokens of every draft, and turns them
// into one form of rights.
package token

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/mercure/mercure/internal/match"
)

// Role is a set of things that a key may vouch for.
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
	Modern             bool // from a draft -08 token, whose holder is held to that draft
	Subject            string
	Subscribe, Publish match.Set
	HasPublishList     bool // even an empty one
	Expires            time.Time
	payloads           []payload
}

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

// ReadingDigest is the same for all rights of one subject that may read the same topics.
func (r *Rights) ReadingDigest() string {
	var selectors []string
	for _, s := range r.Subscribe.List {
		selectors = append(selectors, s.String())
	}
	slices.Sort(selectors)
	sum := sha256.Sum256(fmt.Appendf(nil, "%q %q", r.Subject, selectors))
	return hex.EncodeToString(sum[:16])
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
