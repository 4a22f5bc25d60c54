package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"unicode"
	"unicode/utf8"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/codec/form"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/transport/draft"
)

// Publish sends an update to the hub, and returns its id. If the hub refuses the update,
// the error is an [*Error]. If the response does not look like an id, the error is
// [mercure.ErrInvalid]. Publish does not retry, because the hub may already have the
// update. The caller can retry safely if the update has an IdempotencyKey.
//
// A hub ignores fields that it does not know, so it could send a restricted update to
// everyone. To prevent that, Publish accepts Targets only with
// WithProtocol(mercure.Draft04), and Private only without it. Other hub implementations
// ignore Retain, IdempotencyKey and Ephemeral.
func (c *Client) Publish(ctx context.Context, u mercure.Update) (id string, err error) {
	if isDraft04 := c.protocol == mercure.Draft04; len(u.Targets) > 0 && !isDraft04 || u.Private && isDraft04 {
		return "", invalid("Targets needs WithProtocol(mercure.Draft04), and Private needs a later draft")
	}
	if err := draft.CheckKey(u.IdempotencyKey, u.ID); err != nil {
		return "", err
	}
	header := http.Header{"Content-Type": {form.MediaType}}
	if u.IdempotencyKey != "" {
		header.Set(draft.KeyHeader, draft.QuoteKey(u.IdempotencyKey))
	}
	fields := url.Values{"topic": append([]string{u.Topic}, u.Alternates...), "data": {u.Data}, "target": u.Targets}
	set := func(name, value string, given bool) {
		if given {
			fields.Set(name, value)
		}
	}
	set("private", "on", u.Private)
	set("retain", "on", u.Retain)
	set("ephemeral", "on", u.Ephemeral)
	set("id", u.ID, u.ID != "")
	set("type", u.Type, u.Type != "")
	set("retry", strconv.FormatInt(u.Retry.Milliseconds(), 10), u.Retry != 0)
	resp, err := c.do(ctx, http.MethodPost, c.hub, fields.Encode(), header, false)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	body, err := c.readAll(resp.Body)
	if err != nil {
		return "", err
	}
	if u.ID != "" && string(body) == u.ID {
		return u.ID, nil
	}
	id = strings.TrimSpace(string(body))
	if (id == "" || id != u.ID) && !looksLikeID(id) {
		return "", invalid(fmt.Sprintf("the server answered %d with %d bytes of %q, and not with an id, so it may be no hub and the update not published",
			resp.StatusCode, len(body), mediaType(resp.Header.Get("Content-Type"))))
	}
	return id, nil
}

// looksLikeID distinguishes an id that a hub generated from a page, a JSON document, a sentence, or a
// word such as "OK". The media type is no help, since hubs use all kinds.
func looksLikeID(text string) bool {
	word := len(text) <= 12 && !strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsLetter(r) })
	prose := strings.ContainsFunc(text, func(r rune) bool { return r <= ' ' || r == utf8.RuneError || strings.ContainsRune(`<>{}"`, r) })
	return !word && !prose && text[0] != '[' && len(text) <= 4096
}

// Multi returns a publisher that sends each update to all the given publishers
// concurrently, with the same id. Its Publish method joins their errors. It returns the id
// even with an error, because some of the publishers may have succeeded.
func Multi(publishers ...mercure.Publisher) mercure.Publisher { return multi(publishers) }

type multi []mercure.Publisher

func (m multi) Publish(ctx context.Context, u mercure.Update) (string, error) {
	if len(m) == 0 {
		return "", invalid("there is no hub to publish to")
	}
	if u.ID == "" && u.IdempotencyKey == "" { // every hub derives the same id from a key
		u.ID = record.NewID()
	}
	var wg sync.WaitGroup
	ids, errs := make([]string, len(m)), make([]error, len(m))
	for i, p := range m {
		wg.Go(func() {
			ids[i], errs[i] = p.Publish(ctx, u)
			if errs[i] != nil {
				errs[i] = fmt.Errorf("hub %d: %w", i+1, errs[i])
			}
		})
	}
	wg.Wait()
	return cmp.Or(u.ID, cmp.Or(ids...)), errors.Join(errs...)
}
