package draft

import (
	"net/http"
	"strings"
	"unicode/utf8"

	"github.com/mercure/mercure/internal/auth/token"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/fault"
	"github.com/mercure/mercure/internal/match"
)

// KeyHeader is the header of a POST that has the idempotency key. Its value is the key itself, as most APIs take
// it, or the key as a quoted string, as the IETF draft of that header has it.
const KeyHeader = "Idempotency-Key"

var (
	keyEscaper   = strings.NewReplacer(`\`, `\\`, `"`, `\"`)
	keyUnescaper = strings.NewReplacer(`\\`, `\`, `\"`, `"`)
)

// QuoteKey returns a key as the value of KeyHeader.
func QuoteKey(key string) string { return `"` + keyEscaper.Replace(key) + `"` }

// readKey returns a request's idempotency key, or "" if it has none.
func readKey(header http.Header) (string, error) {
	values := header.Values(KeyHeader)
	switch {
	case len(values) == 0:
		return "", nil
	case len(values) > 1:
		return "", fault.Invalid.New("there is more than one " + KeyHeader + " header")
	case !strings.HasPrefix(values[0], `"`):
		return values[0], nil
	}
	key := keyUnescaper.Replace(strings.TrimSuffix(values[0][1:], `"`))
	if QuoteKey(key) != values[0] {
		return "", invalidField(KeyHeader, values[0], "starts with a quotation mark, and is not a quoted string")
	}
	return key, nil
}

// CheckKey refuses an idempotency key that no hub would take.
func CheckKey(key, id string) error {
	switch {
	case key == "":
		return nil
	case id != "":
		return fault.Invalid.New("an update cannot have both an id and an idempotency key, since its id is derived from the key")
	case strings.ContainsFunc(key, isASCIIControl) || !utf8.ValidString(key):
		return invalidField("idempotency key", key, hasInvalidCharacters)
	}
	return nil
}

// KeyedID returns the id of an update that has an idempotency key. rights is nil for the application itself.
//
// Some drafts let a publisher send public updates on topics to which it has no right. Such a publisher's keys
// are kept apart, or it could suppress another's update by using that update's key first.
func KeyedID(u *record.Update, rights *token.Rights) string {
	if rights != nil && !rights.Publish.Matches(&match.NewTopics(u.Topic)[0]) {
		return record.KeyedID(u.Topic, "\x00"+u.IdempotencyKey)
	}
	return record.KeyedID(u.Topic, u.IdempotencyKey)
}
