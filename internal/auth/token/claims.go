package token

import (
	"errors"
	"slices"
	"strings"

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

// claimRights reads the mercure claim.
func claimRights(claims object, c *match.Compiler) (*Rights, error) {
	var r reader
	name := claimName
	if claims.has(namespacedClaim) {
		name = namespacedClaim
	}
	claim := r.object(claims, name)
	publish := r.texts(claim, "publish")
	grant := Grant{Subscribe: claimSpecs(r.texts(claim, "subscribe")), Publish: claimSpecs(publish), Payload: claim.raw("payload")}
	if r.err != nil {
		return nil, r.err
	}
	rights, err := grant.Compile(c)
	if err != nil {
		return nil, err
	}
	// An empty publish list grants a right, so neither {} nor a list of empty strings may count as
	// one.
	rights.HasPublishList = kindOf(claim.get("publish")) == isArray && (len(publish) == 0 || len(rights.Publish.List) > 0)
	return rights, nil
}

// claimSpecs converts a claim's selectors. Text with no template expression is matched byte for byte,
// so that a grant on one user's name does not cover another spelling of it.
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

// detailRights reads authorization_details. One bad entry invalidates them all.
func detailRights(claims object, c *match.Compiler) (*Rights, error) {
	var (
		r        reader
		grant    Grant
		unused   []match.Spec   // the topics of unknown actions, which must also be valid
		entries  [][]match.Spec // the topics of each subscribe entry...
		payloads []payload      // ...and its payload
	)
	for _, entry := range r.objects(claims, detailsClaim) {
		if textOf(entry.get("type")) != DetailType {
			continue
		}
		actions, specs := r.texts(entry, "actions"), r.detailTopics(entry)
		if r.err == nil && (len(actions) == 0 || len(specs) == 0) {
			return nil, errors.New(`an authorization detail needs "actions" and "topics"`)
		}
		if slices.Contains(actions, "publish") {
			grant.Publish = append(grant.Publish, specs...)
		}
		switch {
		case slices.Contains(actions, "subscribe"):
			grant.Subscribe = append(grant.Subscribe, specs...)
			entries, payloads = append(entries, specs), append(payloads, payload{value: entry.raw("payload")})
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
	rights.Draft08, rights.payloads = true, payloads
	return rights, nil
}

func (r *reader) detailTopics(entry object) (specs []match.Spec) {
	for _, topic := range r.objects(entry, "topics") {
		kind := match.Exact
		switch name := r.text(topic, "match_type"); {
		case name == "urlpattern":
			kind = match.URLPattern
		case name != "exact" && topic.has("match_type"):
			r.fail("match_type", `must be "exact" or "urlpattern", not `+fault.Quote(name))
		}
		specs = append(specs, match.Read(kind, r.text(topic, "match")))
	}
	return specs
}
