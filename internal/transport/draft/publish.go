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

// ReadUpdate reads a publisher's request. Of a repeated single field the first counts.
func ReadUpdate(r *http.Request, maxBody int) (u record.Update, err error) {
	text, err := ReadForm(r, maxBody)
	if err != nil {
		return u, err
	}
	var topic, data, id, kind, retry bool
	first := func(seen *bool) bool { defer func() { *seen = true }(); return !*seen }
	for name, value := range form.Fields(text) {
		switch name := plainName(name); {
		case name == "topic" && first(&topic):
			u.Topic = value
		case name == "topic":
			u.Alternates = append(u.Alternates, value)
		case name == "target":
			u.Targets = append(u.Targets, value)
		case strings.HasPrefix(name, "target[") || strings.HasPrefix(name, "targets[") || strings.HasPrefix(name, "private["):
			// PHP's form encoder writes lists so. To ignore it would be to publish to all.
			return u, fault.Invalid.New("unknown field " + fault.Quote(name) + "; repeat the name without brackets")
		case name == "private":
			u.Private = true
		case name == "retain":
			u.Retain = on(value)
		case name == "data" && first(&data):
			u.Data = value
		case name == "id" && first(&id):
			u.ID = value
		case name == "type" && first(&kind):
			u.Type = value
		case name == "retry" && value != "" && first(&retry):
			var ok bool
			if u.Retry, ok = sse.ParseRetry(value); !ok {
				return u, fault.Invalid.New(`"retry" must be a number of milliseconds, not ` + fault.Quote(value))
			}
		}
	}
	if !topic {
		return u, fault.Invalid.New(`missing "topic"` + whyNoTopic(r, text))
	}
	return u, nil
}

func whyNoTopic(r *http.Request, body string) string {
	switch start := strings.TrimSpace(body); {
	case strings.HasPrefix(start, "{") || strings.HasPrefix(start, "%7B"):
		return "; the body is JSON, and must be a form such as topic=...&data=..."
	case r.URL.Query().Has("topic"):
		return "; it is in the URL, and belongs in the body"
	case start == "":
		return "; the body is empty"
	}
	return misspelt(body)
}

// A Validator holds an update to the same rules however it is published.
type Validator struct {
	Rules
	UpdateBytes, Topics, TopicBytes, IDBytes int
	Base                                     *match.Base
	Reserved                                 string // the hub's path
}

// Check returns why the update cannot be published, if it cannot. modern asks
// for the rules of draft -08 whatever the hub's draft.
func (v *Validator) Check(u *record.Update, modern bool) error {
	modern = modern || v.Strict
	over := fault.OverLimit
	if modern {
		over = fault.TooLarge
	}
	switch {
	case u.Topic == "":
		return fault.Invalid.New(`missing "topic"`)
	case len(u.Targets) > 0 && !v.Targets:
		return fault.Invalid.New("targets need WithProtocol(Draft04); under later drafts, make the update private")
	case 1+len(u.Alternates) > v.Topics || len(u.Targets) > v.Topics:
		return over.Exceeds("the number of topics or targets", v.Topics, "Topics")
	case len(u.ID) > v.IDBytes || len(u.Type) > v.IDBytes:
		return over.Exceeds("the length of the id or type", v.IDBytes, "IDBytes")
	case u.Retry < 0:
		return fault.Invalid.New("the retry delay is negative")
	}
	size := len(u.Data) + len(u.ID) + len(u.Type)
	for i, name := range slices.Concat([]string{u.Topic}, u.Alternates, u.Targets) {
		if size += len(name); len(name) > v.TopicBytes {
			return over.Exceeds("the length of a topic or target", v.TopicBytes, "TopicBytes")
		}
		if err := v.checkName(name, i <= len(u.Alternates), modern); err != nil {
			return err
		}
	}
	if size > v.UpdateBytes {
		return fault.TooLarge.Exceeds("the update's size", v.UpdateBytes, "UpdateBytes")
	}
	if !utf8.ValidString(u.Data) {
		return fault.Invalid.New("the data is not valid UTF-8")
	}
	if err := checkType(u.Type, modern); err != nil {
		return err
	}
	return v.checkID(u.ID, modern)
}

func refuse(field, value, why string) error {
	return fault.Invalid.New("the " + field + " " + fault.Quote(value) + " " + why)
}

const unclean = "holds a control character or invalid UTF-8"

func (v *Validator) checkName(name string, topic, modern bool) error {
	switch {
	case name == "":
		return fault.Invalid.New("a topic or target is empty")
	case !utf8.ValidString(name) || modern && !clean(name):
		return refuse("topic or target", name, unclean)
	case topic && name == "*":
		return refuse("topic", name, "is reserved")
	case topic && v.reserved(name, modern):
		return refuse("topic", name, "is reserved: it is under the hub's path")
	}
	return nil
}

func (v *Validator) reserved(topic string, modern bool) bool {
	// Parsing a URL costs more than all the rest of a publish. Only a topic that
	// spells the path's last segment, hides something, or has no path of its
	// own can resolve to the hub.
	plain := !strings.ContainsFunc(topic, func(r rune) bool { return r <= ' ' || r == '%' || r == '?' || r == '#' })
	if plain && !strings.HasSuffix(topic, ":") && !strings.Contains(topic, path.Base(v.Reserved)) {
		return false
	}
	resolved := v.Base.Path(topic)
	// Before -08 a topic is any string, so "#general" is not a link to the hub.
	return strings.HasPrefix(resolved, v.Reserved+"/") || resolved == v.Reserved && (modern || strings.Contains(topic, v.Reserved))
}

func checkType(kind string, modern bool) error {
	switch {
	case kind == ReservedType:
		return refuse("type", kind, "is reserved")
	case strings.ContainsAny(kind, "\r\n\x00") || !utf8.ValidString(kind) || modern && !clean(kind):
		return refuse("type", kind, unclean)
	}
	return nil
}

// checkID makes sure that an id comes back unchanged in a Last-Event-ID header.
func (v *Validator) checkID(id string, modern bool) error {
	switch {
	case strings.ContainsFunc(id, func(r rune) bool { return r < ' ' || r == 0x7f }) || !utf8.ValidString(id):
		return refuse("id", id, unclean)
	case strings.Trim(id, " ") != id:
		return refuse("id", id, "starts or ends with a space")
	case position.IsEarliest(id) || strings.HasPrefix(id, position.CursorPrefix):
		return refuse("id", id, "is reserved: it could pass for a cursor")
	case strings.HasPrefix(id, "#") && (modern || !v.FragmentIDs):
		return refuse("id", id, `is reserved: it starts with "#"`)
	case modern && strings.ContainsFunc(id, func(r rune) bool { return r >= utf8.RuneSelf }):
		return refuse("id", id, "is not ASCII")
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

// Permit refuses an update that rights which passed MayPublish do not cover.
func (rules Rules) Permit(rights *token.Rights, e *record.Entry) error {
	for _, target := range e.Targets {
		if !rights.Publish.HasTarget(target) {
			return fault.Forbidden.New("no right to publish to the target " + fault.Quote(target))
		}
	}
	// A current value stays, and replaces another's, so it takes a right to its topics.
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
