// Package fault describes refusals: one value gives the error for errors.Is,
// the HTTP status, the reason for logs and metrics, and a message that is safe
// to show to the client.
package fault

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"
)

// The errors that the root package exports and documents.
var (
	ErrInvalid      = errors.New("mercure: invalid input")
	ErrTooLarge     = errors.New("mercure: over a size limit")
	ErrTooMany      = errors.New("mercure: too many requests")
	ErrUnauthorized = errors.New("mercure: no valid credentials")
	ErrForbidden    = errors.New("mercure: not allowed")
	ErrUnavailable  = errors.New("mercure: the store is unavailable")
	ErrClosed       = errors.New("mercure: closed")
	ErrGap          = errors.New("mercure: updates may have been missed")
)

// A Class is a kind of refusal.
type Class struct {
	Reason   string
	Status   int
	sentinel error // the exported error that errors.Is matches, if any
}

// The classes. Their reasons are metric labels, so the set stays small.
var (
	Invalid              = Class{"invalid", http.StatusBadRequest, ErrInvalid}
	MalformedCredentials = Class{"malformed_credentials", http.StatusBadRequest, ErrInvalid}
	OverLimit            = Class{"too_large", http.StatusBadRequest, ErrTooLarge}
	TooLarge             = Class{"too_large", http.StatusRequestEntityTooLarge, ErrTooLarge}
	NoCredentials        = Class{"no_credentials", http.StatusUnauthorized, ErrUnauthorized}
	BadToken             = Class{"invalid_token", http.StatusUnauthorized, ErrUnauthorized}
	Forbidden            = Class{"forbidden", http.StatusForbidden, ErrForbidden}
	CrossSite            = Class{"cross_site", http.StatusForbidden, ErrForbidden}
	NotFound             = Class{"not_found", http.StatusNotFound, ErrInvalid}
	Method               = Class{"method", http.StatusMethodNotAllowed, ErrInvalid}
	NotAcceptable        = Class{"not_acceptable", http.StatusNotAcceptable, ErrInvalid}
	MediaType            = Class{"media_type", http.StatusUnsupportedMediaType, ErrInvalid}
	StreamLimit          = Class{"stream_limit", http.StatusTooManyRequests, ErrTooMany}
	RateLimit            = Class{"rate_limit", http.StatusTooManyRequests, ErrTooMany}
	Internal             = Class{"internal", http.StatusInternalServerError, nil}
	Unavailable          = Class{"unavailable", http.StatusServiceUnavailable, ErrUnavailable}
	Closed               = Class{"closed", http.StatusServiceUnavailable, ErrClosed}
)

// Error is a refusal.
type Error struct {
	Class
	Message    string        // for the client
	Cause      error         // for the operator only
	RetryAfter time.Duration // zero when waiting will not help
}

// New returns a refusal of this class. Text from users goes through [Quote].
func (c Class) New(message string) *Error {
	return &Error{Class: c, Message: message}
}

// Wrap returns a refusal whose cause the client must not see.
func (c Class) Wrap(message string, cause error) *Error {
	return &Error{Class: c, Message: message, Cause: cause}
}

// Exceeds returns a refusal that names a field of the hub's Limits.
func (c Class) Exceeds(what string, limit int, field string) *Error {
	return c.New(fmt.Sprintf("%s is over the limit of %d (Limits.%s)", what, limit, field))
}

func (e *Error) Error() string {
	if e.Cause != nil {
		return "mercure: " + e.Message + ": " + e.Cause.Error()
	}
	return "mercure: " + e.Message
}

// Is matches the exported error of the class.
func (e *Error) Is(target error) bool { return target == e.sentinel }

func (e *Error) Unwrap() error { return e.Cause }

// From returns the refusal in err, or an internal error that hides it.
func From(err error) *Error {
	if e, ok := errors.AsType[*Error](err); ok {
		return e
	}
	if errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded) {
		return Unavailable.Wrap("the request was cancelled or timed out", err)
	}
	return Internal.Wrap("internal error", err)
}

// HubClosed is the refusal of a hub that has been closed.
var HubClosed = Closed.New("the hub is closed")

// StoreFailed returns the refusal for a store's error.
func StoreFailed(cause error) *Error {
	return &Error{Class: Unavailable, Message: "the store is unavailable", Cause: cause, RetryAfter: time.Second}
}
