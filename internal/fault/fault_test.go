package fault

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"

	"github.com/mercure/mercure/internal/testkit"
)

func TestEveryErrorBecomesARefusalThatHidesItsCause(t *testing.T) {
	for err, want := range map[error]Class{
		fmt.Errorf("wrapped: %w", StoreFailed(io.EOF)): Unavailable,
		fmt.Errorf("%w, %w", context.Canceled, io.EOF): Unavailable,
		io.EOF: Internal,
	} {
		e := From(err)
		if e.Class != want || !errors.Is(e, io.EOF) || strings.Contains(e.Message, "EOF") {
			t.Errorf("%v became %+v", err, *e)
		}
		if errors.Is(e, ErrUnavailable) != (want == Unavailable) {
			t.Errorf("%v is mistaken for another class", err)
		}
	}
}

func TestQuotedTextIsOneShortLineWithNoToken(t *testing.T) {
	token := testkit.Sign(`{"sub":"ann"}`)
	for text, want := range map[string]string{
		"a\r\nb":                    `"a\r\nb"`,
		"/a?authorization=" + token: `"/a?authorization=[token]"`,
		"/keys/new.json":            `"/keys/new.json"`,
		strings.Repeat("a", 121):    `"` + strings.Repeat("a", 120) + `"...`,
	} {
		if got := Quote(text); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
	if got, want := List(strings.Split("abcdefghij", "")), `"a", "b", "c", "d", "e", "f", "g", "h" and 2 more`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
