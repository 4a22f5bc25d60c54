package draft

import (
	"net/http"
	"path"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/mercure/mercure/internal/auth/token"
	"github.com/mercure/mercure/internal/codec/form"
	"github.com/mercure/mercure/internal/codec/sse"
	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/fault"
	"github.com/mercure/mercure/internal/match"
)

// ReservedType is the event type that only the hub sends.
const ReservedType = "mercure"

// ReadUpdate reads a publisher's request. If a field that takes one value is repeated, the first value is
// used.
func ReadUpdate(r *http.Request, maxBody int) (u record.Update, err error) {
	text, err := ReadForm(r, maxBody)
	if err != nil {
		return u, err
	}
	var seenTopic, seenData, seenID, seenType, seenRetry bool
	first := func(seen *bool) bool { defer func() { *seen = true }(); return !*seen }
	for name, value := range form.Fields(text) {
		switch name := normalizeName(name); {
		case name == "topic" && first(&seenTopic):
			u.Topic = value
		case name == "topic":
			u.Alternates = append(u.Alternates, value)
		case name == "target":
			u.Targets = append(u.Targets, value)
		case strings.HasPrefix(name, "target[") || strings.HasPrefix(name, "targets[") || strings.HasPrefix(name, "private["):
			// PHP's form encoder writes lists this way. Ignoring the field would publish the update to
			// everyone.
			return u, fault.Invalid.New("unknown field " + fault.Quote(name) + "; repeat the name without brackets")
		case name == "private":
			u.Private = true
		case name == "retain":
			u.Retain = isEnabled(value)
		case name == "ephemeral":
			u.Ephemeral = isEnabled(value)
		case name == "data" && first(&seenData):
			u.Data = value
		case name == "id" && first(&seenID):
			u.ID = value
		case name == "type" && first(&seenType):
			u.Type = value
		case name == "retry" && value != "" && first(&seenRetry):
			var ok bool
			if u.Retry, ok = sse.ParseRetry(value); !ok {
				return u, fault.Invalid.New(`"retry" must be a number of milliseconds, not ` + fault.Quote(value))
			}
		}
	}
	if !seenTopic {
		return u, fault.Invalid.New(`missing "topic"` + missingTopicHint(r, text))
	}
	u.IdempotencyKey, err = readKey(r.Header)
	return u, err
}

func missingTopicHint(r *http.Request, body string) string {
	switch start := strings.TrimSpace(body); {
	case strings.HasPrefix(start, "{") || strings.HasPrefix(start, "%7B"):
		return "; the body is JSON, and must be a form such as topic=...&data=..."
	case r.URL.Query().Has("topic"):
		return "; it is in the URL, and belongs in the body"
	case start == "":
		return "; the body is empty"
	}
	return misspelledTopicHint(body)
}

// A Validator applies the same rules to an update however it is published.
type Validator struct {
	Rules
	UpdateBytes, Topics, TopicBytes, IDBytes int
	Base                                     *match.Base
	Reserved                                 string // the hub's path
}

// Check returns why the update cannot be published, if it cannot. strict asks for the rules of draft -08
// whatever the hub's draft.
func (v *Validator) Check(u *record.Update, strict bool) error {
	strict = strict || v.Strict
	limitClass := fault.OverLimit
	if strict {
		limitClass = fault.TooLarge
	}
	switch {
	case u.Topic == "":
		return fault.Invalid.New(`missing "topic"`)
	case len(u.Targets) > 0 && !v.Targets:
		return fault.Invalid.New("targets need WithProtocol(Draft04); under later drafts, make the update private")
	case 1+len(u.Alternates) > v.Topics || len(u.Targets) > v.Topics:
		return limitClass.Exceeds("the number of topics or targets", v.Topics, "Topics")
	case len(u.ID) > v.IDBytes || len(u.Type) > v.IDBytes:
		return limitClass.Exceeds("the length of the id or type", v.IDBytes, "IDBytes")
	case len(u.IdempotencyKey) > v.IDBytes:
		return limitClass.Exceeds("the length of the idempotency key", v.IDBytes, "IDBytes")
	case u.Ephemeral && u.Retain:
		return fault.Invalid.New("an ephemeral update cannot be retained")
	case u.Ephemeral && u.IdempotencyKey != "":
		return fault.Invalid.New("an ephemeral update cannot have an idempotency key, since it is not kept in the history")
	case u.Retry < 0:
		return fault.Invalid.New("the retry delay is negative")
	}
	size := len(u.Data) + len(u.ID) + len(u.Type)
	for i, name := range slices.Concat([]string{u.Topic}, u.Alternates, u.Targets) {
		size += len(name)
		if len(name) > v.TopicBytes {
			return limitClass.Exceeds("the length of a topic or target", v.TopicBytes, "TopicBytes")
		}
		if err := v.checkName(name, i <= len(u.Alternates), strict); err != nil {
			return err
		}
	}
	if size > v.UpdateBytes {
		return fault.TooLarge.Exceeds("the update's size", v.UpdateBytes, "UpdateBytes")
	}
	if !utf8.ValidString(u.Data) {
		return fault.Invalid.New("the data is not valid UTF-8")
	}
	if err := checkType(u.Type, strict); err != nil {
		return err
	}
	if err := CheckKey(u.IdempotencyKey, u.ID); err != nil {
		return err
	}
	return v.checkID(u.ID, strict)
}

// CheckExternal is Check for a stored update that no hub has validated. Its id must be one that the hub could have made.
func (v *Validator) CheckExternal(u record.Update) error {
	id := u.ID
	u.ID = ""
	if err := v.Check(&u, false); err != nil {
		return err
	}
	if !strings.HasPrefix(id, "urn:") || strings.ContainsFunc(id, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return invalidField("id", id, "is not a URN")
	}
	return nil
}

func isASCIIControl(r rune) bool { return r < ' ' || r == 0x7f }

func invalidField(field, value, why string) error {
	return fault.Invalid.New("the " + field + " " + fault.Quote(value) + " " + why)
}

const hasInvalidCharacters = "holds a control character or invalid UTF-8"

func (v *Validator) checkName(name string, isTopic, strict bool) error {
	switch {
	case name == "":
		return fault.Invalid.New("a topic or target is empty")
	case !utf8.ValidString(name) || strict && !isClean(name):
		return invalidField("topic or target", name, hasInvalidCharacters)
	case isTopic && name == "*":
		return invalidField("topic", name, "is reserved")
	case isTopic && v.isUnderHubPath(name, strict):
		return invalidField("topic", name, "is reserved: it is under the hub's path")
	}
	return nil
}

func (v *Validator) isUnderHubPath(topic string, strict bool) bool {
	// Parsing a URL costs more than all the rest of a publish. A topic can resolve to the hub only if it
	// contains the last segment of the hub's path, has characters that could disguise that segment, or has
	// no path of its own.
	plain := !strings.ContainsFunc(topic, func(r rune) bool { return r <= ' ' || r == '%' || r == '?' || r == '#' })
	if plain && !strings.HasSuffix(topic, ":") && !strings.Contains(topic, path.Base(v.Reserved)) {
		return false
	}
	resolved := v.Base.Path(topic)
	// Before -08 a topic is any string, so "#general" is not a link to the hub.
	return strings.HasPrefix(resolved, v.Reserved+"/") || resolved == v.Reserved && (strict || strings.Contains(topic, v.Reserved))
}

func checkType(kind string, strict bool) error {
	switch {
	case kind == ReservedType:
		return invalidField("type", kind, "is reserved")
	case strings.ContainsAny(kind, "\r\n\x00") || !utf8.ValidString(kind) || strict && !isClean(kind):
		return invalidField("type", kind, hasInvalidCharacters)
	}
	return nil
}

// checkID makes sure that an id comes back unchanged in a Last-Event-ID header.
func (v *Validator) checkID(id string, strict bool) error {
	switch {
	case strings.ContainsFunc(id, isASCIIControl) || !utf8.ValidString(id):
		return invalidField("id", id, hasInvalidCharacters)
	case strings.Trim(id, " ") != id:
		return invalidField("id", id, "starts or ends with a space")
	case position.IsEarliest(id) || position.HoldsPosition(id):
		return invalidField("id", id, "is reserved: it could pass for a cursor")
	case strings.HasPrefix(id, record.KeyedIDPrefix):
		return invalidField("id", id, "is reserved for updates with an idempotency key")
	case strings.HasPrefix(id, "#") && (strict || !v.FragmentIDs):
		return invalidField("id", id, `is reserved: it starts with "#"`)
	case strict && strings.ContainsFunc(id, func(r rune) bool { return r >= utf8.RuneSelf }):
		return invalidField("id", id, "is not ASCII")
	}
	return nil
}

// MayPublish refuses rights that allow no update at all.
func (rules Rules) MayPublish(rights *token.Rights) error {
	if len(rights.Publish.List) > 0 || rights.HasPublishList && rules.EmptyPublish {
		return nil
	}
	return fault.Forbidden.New("the credentials give no right to publish")
}

// AuthorizeUpdate refuses an update that rights which passed MayPublish do not cover.
func (rules Rules) AuthorizeUpdate(rights *token.Rights, e *record.Entry) error {
	for _, target := range e.Targets {
		if !rights.Publish.HasTarget(target) {
			return fault.Forbidden.New("no right to publish to the target " + fault.Quote(target))
		}
	}
	// A current value persists and may replace another publisher's, so setting one needs a right to its
	// topics.
	if !e.Private && !e.Retain && rights.HasPublishList && (rules.Targets || len(rights.Publish.List) == 0) {
		return nil
	}
	for i := range e.Topics {
		if topic := &e.Topics[i]; !rights.Publish.Matches(topic) {
			return fault.Forbidden.New("no right to publish this update on the topic " + fault.Quote(topic.Text))
		}
	}
	return nil
}
