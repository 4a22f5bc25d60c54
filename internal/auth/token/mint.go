package token

import (
	"cmp"
	"encoding/json"
	"errors"
	"slices"
	"time"
	"unicode/utf8"

	"github.com/mercure/mercure/internal/auth/jose"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/fault"
	"github.com/mercure/mercure/internal/match"
)

type header struct {
	Algorithm string `json:"alg"`
	Type      string `json:"typ"`
	KeyID     string `json:"kid,omitempty"`
}

type claims struct {
	Issuer   string   `json:"iss,omitempty"`
	Audience string   `json:"aud,omitempty"`
	Subject  string   `json:"sub,omitempty"`
	ClientID string   `json:"client_id,omitempty"`
	ID       string   `json:"jti,omitempty"`
	IssuedAt int64    `json:"iat"`
	Expires  int64    `json:"exp"`
	Mercure  *claim   `json:"mercure,omitempty"`
	Details  []detail `json:"authorization_details,omitempty"`
}

// claim is the mercure claim. It omits empty lists, since an empty publish list grants a right.
type claim struct {
	Subscribe []string        `json:"subscribe,omitempty"`
	Publish   []string        `json:"publish,omitempty"`
	Payload   json.RawMessage `json:"payload,omitempty"`
}

type detail struct {
	Type    string          `json:"type"`
	Actions []string        `json:"actions"`
	Topics  []detailTopic   `json:"topics"`
	Payload json.RawMessage `json:"payload,omitempty"`
}

type detailTopic struct {
	Match string `json:"match"`
	Type  string `json:"match_type,omitempty"`
}

// Sign signs a token for the grant, which must have an expiry.
func (a *Authority) Sign(g Grant) (string, error) {
	if _, err := g.Compile(a.Compiler); err != nil {
		return "", err
	}
	// JSON encoding would replace an invalid byte, and the token would then name another subject or
	// topic.
	if !utf8.ValidString(g.Subject) || slices.ContainsFunc(slices.Concat(g.Subscribe, g.Publish), func(s match.Spec) bool { return !utf8.ValidString(s.Text) }) {
		return "", fault.Invalid.New("the grant's subject or one of its selectors is not valid UTF-8")
	}
	trust, key, err := a.signer(g)
	if err != nil {
		return "", err
	}
	h := header{key.Algorithm(), "JWT", key.ID}
	c := claims{Issuer: a.issuer(trust, a.Strict), Audience: a.Audience, Subject: g.Subject, IssuedAt: time.Now().Unix(), Expires: g.Expires.Unix()}
	if a.Strict {
		h.Type, c.Audience, c.ClientID, c.ID = "at+jwt", a.Resource, c.Issuer, record.NewID()
		c.Subject = cmp.Or(c.Subject, c.ID)
		c.Details, err = writeDetails(g)
	} else {
		c.Mercure, err = writeClaim(g)
	}
	if err != nil {
		return "", err
	}

	headerJSON, headerErr := json.Marshal(h)
	claimsJSON, claimsErr := json.Marshal(c)
	text := encoding.EncodeToString(headerJSON) + "." + encoding.EncodeToString(claimsJSON)
	signature, err := key.Sign([]byte(text))
	if err := errors.Join(headerErr, claimsErr, err); err != nil {
		return "", fault.Internal.Wrap("the token cannot be signed", err)
	}
	text += "." + encoding.EncodeToString(signature)
	if len(text) > a.MaxBytes {
		return "", fault.TooLarge.Exceeds("the token's length", a.MaxBytes, "TokenBytes")
	}
	return text, nil
}

// signer returns the first private key whose roles cover the grant.
func (a *Authority) signer(g Grant) (TrustedKeys, jose.Key, error) {
	var roles Role
	if len(g.Publish) > 0 {
		roles = Publisher
	}
	if len(g.Subscribe) > 0 || roles == 0 {
		roles |= Subscriber
	}
	for _, trust := range a.Keys {
		if i := slices.IndexFunc(trust.Keys, jose.Key.CanSign); i >= 0 && trust.Roles&roles == roles {
			return trust, trust.Keys[i], nil
		}
	}
	return TrustedKeys{}, jose.Key{}, fault.Invalid.New("the hub has no secret or private key that signs for " + roles.String() + " (WithSecret or WithKeys)")
}

func inexpressible(s match.Spec, why string) error {
	return fault.Invalid.New("a token cannot hold the selector " + fault.Quote(s.Text) + ": " + why)
}

func writeClaim(g Grant) (c *claim, err error) {
	texts := func(specs []match.Spec) (list []string) {
		for _, s := range specs {
			switch {
			case s.Kind == match.Exact && !match.Literal(s.Text):
				err = inexpressible(s, "it is exact, and would be read as a pattern; escape the text first")
			case s.Kind == match.URLPattern:
				err = inexpressible(s, "URL Patterns need WithProtocol(Draft08); use a Template")
			}
			list = append(list, s.Text)
		}
		return list
	}
	c = &claim{texts(g.Subscribe), texts(g.Publish), g.Payload}
	return c, err
}

func writeDetails(g Grant) (details []detail, err error) {
	if g.Payload != nil && g.Payload[0] != '{' {
		return nil, fault.Invalid.New("under Draft08 a token's payload must be a JSON object")
	}
	add := func(action string, specs []match.Spec, payload json.RawMessage) {
		d := detail{Type: DetailType, Actions: []string{action}, Payload: payload}
		for _, s := range specs {
			topic := detailTopic{Match: s.Text}
			switch {
			case s.Kind == match.URLPattern:
				topic.Type = "urlpattern"
			case s.Kind == match.Exact && s.Text == "*":
				err = inexpressible(s, "it is exact, and would be read as the wildcard")
			case s.Kind == match.Template && !match.Literal(s.Text):
				err = inexpressible(s, "Draft08 has no templates; use a URLPattern")
			}
			d.Topics = append(d.Topics, topic)
		}
		if len(specs) > 0 {
			details = append(details, d)
		}
	}
	add("subscribe", g.Subscribe, g.Payload)
	add("publish", g.Publish, nil)
	return details, err
}
