package token

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/mercure/mercure/internal/fault"
	"github.com/mercure/mercure/internal/match"
)

// DetailType marks the authorization_details entries that are ours.
const DetailType = "https://mercure.rocks/authorization-detail"

const (
	claimName       = "mercure"
	namespacedClaim = "https://mercure.rocks/"
	detailsClaim    = "authorization_details"
)

// object is a JSON object. A struct would match names in any letter case.
type object map[string]json.RawMessage

func (o object) has(name string) bool { return o[name] != nil && string(o[name]) != "null" }

// reader decodes members, and keeps the first error.
type reader struct{ err error }

func member[T string | float64 | []string | object | []object](r *reader, o object, name, want string) (value T) {
	if o.has(name) && json.Unmarshal(o[name], &value) != nil {
		r.fail("%q must be %s", name, want)
	}
	return value
}

func (r *reader) fail(format, name, detail string) {
	if r.err == nil {
		r.err = fmt.Errorf(format, name, detail)
	}
}

func (r *reader) text(o object, name string) string { return member[string](r, o, name, "a string") }

func (r *reader) texts(o object, name string) []string {
	return member[[]string](r, o, name, "an array of strings")
}

// time returns the zero Time only for a member that is absent: "exp":0 is 1970.
func (r *reader) time(o object, name string) time.Time {
	if !o.has(name) {
		return time.Time{}
	}
	const year9999 = 253402300799
	seconds := member[float64](r, o, name, "a number")
	return time.UnixMilli(int64(1000 * min(max(seconds, 0), year9999)))
}

func (r *reader) audiences(o object) []string {
	if strings.HasPrefix(string(o["aud"]), `"`) {
		return []string{r.text(o, "aud")}
	}
	return r.texts(o, "aud")
}

// claimRights reads the mercure claim.
func claimRights(claims object, c *match.Compiler) (*Rights, error) {
	var r reader
	name := claimName
	if claims.has(namespacedClaim) {
		name = namespacedClaim
	}
	var claim object
	if string(claims[name]) != "[]" { // which is how PHP writes an empty object
		claim = member[object](&r, claims, name, "an object")
	}
	publish := r.texts(claim, "publish")
	grant := Grant{Subscribe: claimSpecs(r.texts(claim, "subscribe")), Publish: claimSpecs(publish)}
	if claim.has("payload") {
		grant.Payload = claim["payload"]
	}
	if r.err != nil {
		return nil, r.err
	}
	rights, err := grant.Compile(c)
	if err != nil {
		return nil, err
	}
	rights.Source, rights.HasPublishList = Claim, claim.has("publish")
	if len(publish) > 0 && len(rights.Publish.List) == 0 {
		rights.HasPublishList = false // a list of empty strings must not become the empty list, which is a right
	}
	return rights, nil
}

// claimSpecs compares text with no expression byte for byte, so that a grant
// on one user's name does not cover another spelling of it.
func claimSpecs(texts []string) (specs []match.Spec) {
	for _, text := range texts {
		switch {
		case strings.Contains(text, "{"):
			specs = append(specs, match.Spec{Kind: match.Template, Text: text})
		case text != "":
			specs = append(specs, match.Read(match.Exact, text))
		}
	}
	return specs
}

// detailRights reads authorization_details. One bad entry voids them all.
func detailRights(claims object, c *match.Compiler) (*Rights, error) {
	var (
		r        reader
		grant    Grant
		unused   []match.Spec   // of unknown actions; they too must be valid
		entries  [][]match.Spec // the topics of each subscribe entry...
		payloads []payload      // ...and its payload
	)
	for _, entry := range member[[]object](&r, claims, detailsClaim, "an array of objects") {
		if new(reader).text(entry, "type") != DetailType {
			continue
		}
		actions, specs := r.texts(entry, "actions"), r.detailTopics(entry)
		if r.err == nil && (len(actions) == 0 || len(specs) == 0) {
			return nil, errors.New(`an authorization detail needs "actions" and "topics"`)
		}
		if slices.Contains(actions, "publish") {
			grant.Publish = append(grant.Publish, specs...)
		}
		var p payload
		if member[object](&r, entry, "payload", "an object") != nil {
			p.value = entry["payload"]
		}
		switch {
		case slices.Contains(actions, "subscribe"):
			grant.Subscribe = append(grant.Subscribe, specs...)
			entries, payloads = append(entries, specs), append(payloads, p)
		case !slices.Contains(actions, "publish"):
			unused = append(unused, specs...)
		}
	}
	if r.err != nil {
		return nil, r.err
	}
	rights, err := grant.Compile(c)
	if err != nil {
		return nil, err
	}
	if _, err := c.Compile(unused); err != nil {
		return nil, err
	}
	for i, specs := range entries {
		payloads[i].topics = new(rights.Subscribe.Subset(specs))
	}
	rights.Source, rights.payloads = Details, payloads
	return rights, nil
}

func (r *reader) detailTopics(entry object) (specs []match.Spec) {
	for _, topic := range member[[]object](r, entry, "topics", "an array of objects") {
		kind := match.Exact
		switch name := r.text(topic, "match_type"); {
		case name == "urlpattern":
			kind = match.URLPattern
		case name != "exact" && topic.has("match_type"):
			r.fail("%q is %s, which is not supported", "match_type", fault.Quote(name))
		}
		specs = append(specs, match.Read(kind, r.text(topic, "match")))
	}
	return specs
}
