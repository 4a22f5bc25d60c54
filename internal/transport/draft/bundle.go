package draft

import (
	"strconv"
	"strings"
	"time"

	"github.com/mercure/mercure/internal/fault"
)

// A bundle is a stream that carries several subscriptions, each with a position of its
// own. It is this hub's own addition to the drafts, and docs/formats.md describes it.
const (
	memberParam   = "mercure_sub"
	probeParam    = "mercure_probe"
	presenceParam = "mercure_presence"
	// RightsHeader is sent in the reply to a bundle or a probe. Its value is the same for all requests
	// that have the same rights to read.
	RightsHeader = "Mercure-Rights"
)

// A Member is one subscription of a bundle.
type Member struct {
	// Selectors are indexes into the request's selectors. A bundle lists its selectors as any other
	// request does, so that the application's middleware and authorizer see them.
	Selectors []int
	Cursor    string
	Latest    Latest

	// Continues says that the client has been receiving this subscription until now. Wait is what is left of its interval.
	Continues bool
	Wait      time.Duration
	// HasAge says that the subscription is new, was made at most Age ago, and should start at that moment.
	HasAge bool
	Age    time.Duration
}

// readMember reads "SELECTORS MODE CURSOR", as in "0,2 latest:250 urn:ulid:1".
func readMember(text string) (Member, error) {
	var m Member
	selectors, rest, _ := strings.Cut(text, " ")
	mode, cursor, _ := strings.Cut(rest, " ")
	m.Cursor = cursor
	for index := range strings.SplitSeq(selectors, ",") {
		n, err := strconv.ParseUint(index, 10, 31)
		if err != nil {
			return m, badMember(text, "must start with the numbers of its selectors")
		}
		m.Selectors = append(m.Selectors, int(n))
	}
	name, interval, hasInterval := strings.Cut(mode, ":")
	m.Latest.On = name == "latest"
	switch {
	case m.Latest.On && hasInterval:
		err := m.Latest.read("latest_interval", interval)
		return m, err
	case m.Latest.On, mode == "all":
		return m, nil
	}
	return m, badMember(text, `must have the mode "all", "latest" or "latest:MILLISECONDS"`)
}

func badMember(text, problem string) error {
	return fault.Invalid.New(strconv.Quote(memberParam) + " " + problem + ", and is " + fault.Quote(text))
}

// checkMembers validates the members of a bundle, once the whole request has been read.
func (s *Subscription) checkMembers() error {
	if s.Cursor != "" || s.Latest.On {
		return fault.Invalid.New(`with "` + memberParam + `", each subscription has its own cursor and mode, and the request can have none`)
	}
	used := make([]bool, len(s.Selectors))
	for _, m := range s.Members {
		for _, index := range m.Selectors {
			if index >= len(used) {
				return fault.Invalid.New(`"` + memberParam + `" names selector ` + strconv.Itoa(index) + ", but they count from 0 and there are " + strconv.Itoa(len(used)))
			}
			used[index] = true
		}
	}
	for index, isUsed := range used {
		if !isUsed {
			return fault.Invalid.New(`no "` + memberParam + `" names the selector ` + fault.Quote(s.Selectors[index].Text))
		}
	}
	return nil
}

// WantsValues reports whether any subscription of the request asks for current values.
func (s *Subscription) WantsValues() bool {
	for _, m := range s.Members {
		if m.Latest.On {
			return true
		}
	}
	return s.Latest.On
}
