package draft

import (
	"cmp"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/mercure/mercure/internal/codec/form"
	"github.com/mercure/mercure/internal/codec/sse"
	"github.com/mercure/mercure/internal/core/position"
	"github.com/mercure/mercure/internal/fault"
	"github.com/mercure/mercure/internal/match"
)

// ReadSubscription reads the query, and the body of a QUERY request.
func (rules Rules) ReadSubscription(r *http.Request, maxBody, maxSelectors int) (Subscription, error) {
	text, err := subscriptionForm(r, maxBody)
	if err != nil {
		return Subscription{}, err
	}
	p := newSubscriptionParser(rules, r)
	for name, value := range form.Fields(text) {
		if err := p.readField(normalizeName(name), value); err != nil {
			return p.sub, err
		}
		if err := p.checkSelectorCount(maxSelectors); err != nil {
			return p.sub, err
		}
	}
	if p.hasHandover {
		if err := p.readHandover(text); err != nil {
			return p.sub, err
		}
	}
	p.resolveCursor(r.Header.Get("Last-Event-ID"))
	p.chooseCursorEvents()
	return p.sub, p.validate(text, r.Header.Values("Accept"))
}

// subscriptionForm returns all the parameters of a request as one URL-encoded form.
func subscriptionForm(r *http.Request, maxBody int) (string, error) {
	if r.Method != MethodQuery {
		return r.URL.RawQuery, nil
	}
	body, err := ReadForm(r, maxBody)
	if err != nil {
		return "", err
	}
	// The last cursor wins, and the query's must win over the body's.
	return body + "&" + r.URL.RawQuery, nil
}

// A subscriptionParser builds a Subscription from the fields of one request.
type subscriptionParser struct {
	sub    Subscription
	strict bool // the hub accepts nothing older than draft -08
	native bool // the request comes from a browser's own EventSource

	wantsCursors    bool
	hasTopic        bool   // the request has a "topic", the selector of drafts before -08
	hasMatcher      bool   // the request has a matcher of draft -08
	hasHandover     bool   // the request has a parameter that readHandover reads
	unknownMatcher  string // the last unknown parameter that looks like a matcher
	memberSelectors int    // the number of times that a bundle's members refer to a selector
}

func newSubscriptionParser(rules Rules, r *http.Request) subscriptionParser {
	native := IsNativeEventSource(r)
	return subscriptionParser{
		sub:          Subscription{earliestName: rules.Earliest},
		strict:       rules.Strict,
		native:       native,
		wantsCursors: native,
	}
}

func (p *subscriptionParser) readField(name, value string) error {
	switch name {
	case "topic":
		return p.readTopic(value)
	case "match", "match_exact":
		return p.readMatcher(match.Exact, value)
	case "match_urlpattern":
		return p.readMatcher(match.URLPattern, value)
	case memberParam:
		return p.addMember(value)
	case clientParam, continueParam, sinceParam, pollParam:
		p.hasHandover = true
	case "latest", "latest_interval":
		return p.sub.Latest.read(name, value)
	case "lastEventID", "lastEventId", "last_event_id":
		p.sub.rawCursor = cmp.Or(value, p.sub.rawCursor)
		p.sub.earliestName = position.Earliest
	case "Last-Event-ID":
		p.sub.rawCursor = cmp.Or(value, p.sub.rawCursor)
	case "cursor_events":
		p.wantsCursors = isEnabled(value)
	case "ready_events":
		p.sub.ReadyEvent = isEnabled(value)
	case "gap_events":
		p.sub.Gaps = isEnabled(value)
	case "topic_fields":
		p.sub.Topics = isEnabled(value)
	case probeParam:
		p.sub.Probe = isEnabled(value)
	case presenceParam:
		if value == "" {
			return fault.Invalid.New(`"` + presenceParam + `" must be a topic`)
		}
		p.sub.Probe, p.sub.PresenceOf = true, value
	default:
		if strings.HasPrefix(strings.ToLower(name), "match") {
			p.unknownMatcher = name
		}
	}
	return nil
}

func (p *subscriptionParser) readTopic(value string) error {
	p.hasTopic = true
	if !utf8.ValidString(value) {
		return fault.Invalid.New("the selector " + fault.Quote(value) + " is not valid UTF-8")
	}
	p.sub.Selectors = append(p.sub.Selectors, match.Read(match.Template, value))
	return nil
}

func (p *subscriptionParser) readMatcher(kind match.Kind, value string) error {
	p.hasMatcher = true
	if !isClean(value) {
		return fault.Invalid.New("the selector " + fault.Quote(value) + " holds a control character or invalid UTF-8")
	}
	p.sub.Selectors = append(p.sub.Selectors, match.Read(kind, value))
	return nil
}

func (p *subscriptionParser) addMember(value string) error {
	member, err := readMember(value)
	if err != nil {
		return err
	}
	p.sub.Members = append(p.sub.Members, member)
	p.memberSelectors += len(member.Selectors)
	return nil
}

// readHandover goes through the fields again, because some refer to members that may come after them.
func (p *subscriptionParser) readHandover(text string) error {
	for name, value := range form.Fields(text) {
		switch name {
		case clientParam, continueParam, sinceParam, pollParam:
			if err := p.sub.readHandover(name, value); err != nil {
				return err
			}
		}
	}
	if p.sub.Members == nil || p.sub.Client.Secret == "" {
		return fault.Invalid.New(`a request that continues a stream or polls needs "` + clientParam + `" and "` + memberParam + `"`)
	}
	return nil
}

func (p *subscriptionParser) checkSelectorCount(limit int) error {
	switch {
	case len(p.sub.Selectors) > limit:
		return fault.OverLimit.Exceeds("the number of selectors", limit, "Selectors")
	case p.memberSelectors > limit:
		return fault.OverLimit.Exceeds("the number of selectors, counted once for each subscription that uses them,", limit, "Selectors")
	}
	return nil
}

// resolveCursor sets the cursor, and the reply's name for the start of history, once all
// fields have been read. The Last-Event-ID header wins over any parameter.
func (p *subscriptionParser) resolveCursor(header string) {
	p.sub.rawCursor = cmp.Or(header, p.sub.rawCursor)
	p.sub.Cursor = fromLatin1(p.sub.rawCursor)
	if p.hasMatcher || p.sub.Cursor == position.Earliest {
		p.sub.earliestName = position.Earliest
	}
}

func (p *subscriptionParser) chooseCursorEvents() {
	switch {
	case p.wantsCursors && p.native:
		p.sub.Cursors = NamedCursors
	case p.wantsCursors:
		p.sub.Cursors = BareCursors
	}
}

// validate checks the request as a whole. text is the form that was read, and accept holds
// the Accept headers.
func (p *subscriptionParser) validate(text string, accept []string) error {
	s := &p.sub
	switch {
	case s.Probe:
		return nil
	case p.hasTopic && p.strict && s.Members == nil:
		return fault.Invalid.New(`this hub runs Draft08: subscribe with "match" or "match_urlpattern", not "topic"`)
	case s.Latest.disabled && s.Latest.Interval > 0:
		return fault.Invalid.New(`"latest_interval" is for current values, and "latest" turns them off`)
	case p.unknownMatcher != "" && (p.hasMatcher || !p.hasTopic):
		return fault.Invalid.New("unknown parameter " + fault.Quote(p.unknownMatcher) +
			`; the matchers are "match", "match_exact" and "match_urlpattern"`)
	case len(s.Selectors) == 0 && p.strict:
		return fault.Invalid.New(`missing "match" parameter` + misspelledTopicHint(text))
	case len(s.Selectors) == 0:
		return fault.Invalid.New(`missing "topic" parameter` + misspelledTopicHint(text))
	case p.hasMatcher && !acceptsEvents(accept):
		return fault.NotAcceptable.New("the Accept header, " + fault.Quote(strings.Join(accept, ", ")) +
			", rules out " + sse.MediaType)
	case s.Members != nil:
		return s.checkMembers()
	}
	return nil
}

// isEnabled parses a boolean parameter as any language writes one. A parameter with no value is enabled.
func isEnabled(value string) bool {
	return !slices.Contains([]string{"0", "false", "off", "no"}, strings.ToLower(value))
}

// fromLatin1 decodes an id from Latin-1, which is how Python, Java and fetch put it in a header. Ids are
// UTF-8, so text that is not valid UTF-8 can only be Latin-1.
func fromLatin1(id string) string {
	if utf8.ValidString(id) {
		return id
	}
	runes := make([]rune, len(id))
	for i := range len(id) {
		runes[i] = rune(id[i])
	}
	return string(runes)
}

// acceptsEvents reports whether the Accept headers allow an event stream. The most specific media range
// that covers event streams decides.
func acceptsEvents(headers []string) bool {
	all := strings.ToLower(strings.Join(headers, ","))
	best, accepted := 0, strings.TrimSpace(all) == ""
	for item := range strings.SplitSeq(all, ",") {
		name, params, _ := strings.Cut(strings.Join(strings.Fields(item), ""), ";")
		rank := map[string]int{"*/*": 1, "text/*": 2, sse.MediaType: 3}[name]
		if rank <= best {
			continue
		}
		_, weight, _ := strings.Cut(";"+params, ";q=")
		weight, _, _ = strings.Cut(weight, ";")
		q, err := strconv.ParseFloat(weight, 64)
		best, accepted = rank, err != nil || q > 0
	}
	return accepted
}
