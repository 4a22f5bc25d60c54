package link

import (
	"fmt"
	"mime"
	"slices"
	"strings"
)

// Hints describes a link's target, so that a client knows what to expect before it follows
// the link. Hints are only advice, and the target may behave differently. A nil list means
// that the hint is absent, and an empty list means "none". For hints that have no field
// here, use [Hint] and [SetHint].
type Hints struct {
	Allow           []string // methods
	Formats         []string // media types of GET and PUT
	AcceptPost      []string // media types
	AcceptPatch     []string // media types
	AcceptRanges    []string // range units, or ranges such as "bytes=0-499"
	AcceptPrefer    []string // preferences (RFC 7240)
	PreconditionReq []string // "etag", "last-modified"
	AuthSchemes     []string // authentication schemes
	AuthRealms      []string // protection spaces
	Status          Status
	AcceptQuery     []string // media types
}

// acceptQuery has a field, and can also be used as an extension hint.
const acceptQuery = "accept-query"

// Status is the value of the "status" hint.
type Status string

// The statuses of a link's target.
const (
	Deprecated Status = "deprecated" // still there, but not recommended
	Gone       Status = "gone"       // no longer there
)

func (s Status) valid() bool { return s == Deprecated || s == Gone }

type listHint struct {
	name  string
	list  *[]string
	valid func(string) bool
}

func (h *Hints) lists() []listHint {
	return []listHint{
		{"allow", &h.Allow, isToken},
		{"formats", &h.Formats, isMediaType},
		{"accept-post", &h.AcceptPost, isMediaType},
		{"accept-patch", &h.AcceptPatch, isMediaType},
		{acceptQuery, &h.AcceptQuery, isMediaType},
		{"accept-ranges", &h.AcceptRanges, isRanges},
		{"accept-prefer", &h.AcceptPrefer, isPreference},
		{"precondition-req", &h.PreconditionReq, func(s string) bool { return s == "etag" || s == "last-modified" }},
		{"auth-schemes", &h.AuthSchemes, isToken},
		{"auth-realms", &h.AuthRealms, printable},
	}
}

func (l listHint) indexInvalid(values []string) int {
	return slices.IndexFunc(values, func(s string) bool { return !l.valid(s) })
}

func isMediaType(s string) bool {
	name, _, err := mime.ParseMediaType(s)
	return err == nil && strings.Contains(name, "/")
}

func isRanges(s string) bool {
	unit, ranges, has := strings.Cut(s, "=")
	return isToken(unit) && (!has || strings.Trim(ranges, ", ") != "")
}

func isPreference(s string) bool {
	return isToken(strings.TrimSpace(s[:strings.IndexAny(s+"=", "=;")]))
}

// isReserved reports whether a hint can be set only through its field in Hints.
func isReserved(name string) bool {
	return name == "status" || name != acceptQuery && slices.ContainsFunc(new(Hints).lists(), func(l listHint) bool { return l.name == name })
}

func (h *Hints) write(b *strings.Builder) error {
	for _, hint := range h.lists() {
		values := *hint.list
		if values == nil {
			continue
		}
		if i := hint.indexInvalid(values); i >= 0 {
			return fmt.Errorf("link: the %s hint cannot hold %q", hint.name, values[i])
		}
		text, err := marshal(hint.name, values)
		if err != nil {
			return err
		}
		writeParam(b, hint.name, text)
	}
	if h.Status != "" {
		if !h.Status.valid() {
			return fmt.Errorf("link: the status hint is %q or %q, not %q", Deprecated, Gone, h.Status)
		}
		writeParam(b, "status", string(h.Status))
	}
	return nil
}

// read sets a registered hint, unless its value is bad.
func (h *Hints) read(name, text string) {
	if status, _ := unmarshal[Token](text); name == "status" && Status(status).valid() {
		h.Status = Status(status)
	}
	for _, hint := range h.lists() {
		if hint.name != name {
			continue
		}
		if values, ok := unmarshal[[]string](text); ok && hint.indexInvalid(values) < 0 {
			*hint.list = values
		}
	}
}
