// Package draft handles the differences between the drafts of Mercure. It turns a request of any of them
// into the same selectors, cursor and update.
package draft

import (
	"unicode"
	"unicode/utf8"

	"github.com/mercure/mercure/internal/core/position"
)

// Rules say how a hub behaves where the drafts conflict.
type Rules struct {
	Targets      bool     // updates may have targets, and any publish list allows public updates
	EmptyPublish bool     // "publish":[] allows public updates
	FragmentIDs  bool     // a publisher's id may start with "#"
	QueryToken   bool     // a token may be sent in the query string
	Strict       bool     // nothing older than draft -08 is accepted
	Earliest     string   // the name for the start of history in a reply
	CursorParam  string   // the name of the cursor parameter in a link
	Cookies      []string // the names of the cookies that may hold a token
	Presence     int      // the draft whose subscription events are sent
}

const (
	oldCookie = "mercureAuthorization"
	newCookie = "__Secure-mercure_access_token"
)

// RulesFor returns the rules of a draft, by its number.
func RulesFor(number int) (Rules, bool) {
	both := []string{oldCookie, newCookie}
	rules, ok := map[int]Rules{
		4: {Targets: true, EmptyPublish: true, FragmentIDs: true, Earliest: position.Earliest05, CursorParam: "Last-Event-ID", Cookies: both, Presence: 5},
		5: {EmptyPublish: true, FragmentIDs: true, Earliest: position.Earliest05, CursorParam: "Last-Event-ID", Cookies: both, Presence: 5},
		7: {QueryToken: true, Earliest: position.Earliest, CursorParam: "lastEventID", Cookies: both, Presence: 7},
		8: {Strict: true, Earliest: position.Earliest, CursorParam: "last_event_id", Cookies: []string{newCookie}, Presence: 8},
	}[number]
	return rules, ok
}

// isClean reports whether s is what draft -08 calls clean: valid UTF-8 with no control or format
// character.
func isClean(s string) bool {
	for _, r := range s {
		if unicode.IsControl(r) || r >= utf8.RuneSelf && unicode.Is(unicode.Cf, r) {
			return false
		}
	}
	return utf8.ValidString(s)
}
