package mercure

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/mercure/mercure/internal/auth/token"
	"github.com/mercure/mercure/internal/core/journal"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/fault"
	"github.com/mercure/mercure/internal/transport/draft"
)

// Publish sends an update to its subscribers on every node, and returns its id. It returns
// once the store has the update, and never waits for a subscriber. It needs no grant.
//
// If the error is [ErrInvalid] or [ErrTooLarge], nothing was published. After any other
// error, including ctx's, the update may or may not have been published: it reaches either
// all its subscribers or none. To retry safely, set [Update.IdempotencyKey].
//
// To publish a change to a database, use the InTx method of sqlitestore or pgstore if you
// can. If you publish after the commit instead, do not pass the request's context, which is
// canceled when the client disconnects. Wrap it with [context.WithoutCancel].
func (h *Hub) Publish(ctx context.Context, u Update) (id string, err error) {
	id, err = h.publish(ctx, record.Update(u), nil)
	h.warnIfCanceled(ctx, err, "topic", u.Topic)
	return id, err
}

// warnIfCanceled logs a write that the caller's context has cut short, since a handler whose
// client has left seldom reports the error. name and value say what the write was about.
func (h *Hub) warnIfCanceled(ctx context.Context, err error, name, value string) {
	if err != nil && errors.Is(err, ctx.Err()) {
		h.log.Warn("mercure: the context ended, so this may not have been published; after a commit, use context.WithoutCancel", name, fault.Quote(value), "error", err)
	}
}

// The limits of PublishAll.
const (
	maxPublishAllUpdates = 1000
	maxPublishAllBytes   = 8 << 20
)

// PublishAll is like [Hub.Publish] for several updates, and returns their ids in the same
// order. It stores the updates atomically, next to each other in the log. An update that
// repeats an idempotency key is skipped, and of the rest, either all are published or none.
//
// PublishAll accepts up to 1,000 updates with a total size of 8 MiB, and returns
// [ErrTooLarge] for more. If one update is invalid, the error gives its index.
func (h *Hub) PublishAll(ctx context.Context, updates ...Update) (ids []string, err error) {
	if len(updates) == 0 {
		return nil, nil
	}
	if len(updates) > maxPublishAllUpdates {
		return nil, fault.TooLarge.New(fmt.Sprintf("PublishAll takes up to %d updates, not %d", maxPublishAllUpdates, len(updates)))
	}
	ids = make([]string, len(updates))
	for i := range updates {
		if done := h.observePublish(ctx); done != nil {
			defer func(id *string) { done(*id, err) }(&ids[i])
		}
	}
	entries, size := make([]*record.Entry, len(updates)), 0
	for i, u := range updates {
		entries[i], err = h.prepare(record.Update(u), nil)
		if err != nil {
			return nil, fmt.Errorf("updates[%d]: %w", i, err)
		}
		size += len(entries[i].Raw)
		if i > 0 && size > maxPublishAllBytes {
			return nil, fault.TooLarge.New(fmt.Sprintf("PublishAll takes up to %d bytes, and the first %d updates have %d", maxPublishAllBytes, i+1, size))
		}
	}
	if err := h.append(ctx, entries...); err != nil {
		h.warnIfCanceled(ctx, err, "topic", updates[0].Topic)
		return nil, err
	}
	for i, e := range entries {
		ids[i] = strings.Clone(e.ID)
	}
	return ids, nil
}

// append stores updates, and counts those that were not repeats.
func (h *Hub) append(ctx context.Context, entries ...*record.Entry) error {
	if err := h.journal.Append(ctx, entries...); err != nil {
		return err
	}
	var stored uint64
	for _, e := range entries {
		if e.Seq != 0 {
			stored++
		}
	}
	h.published.Add(stored)
	return nil
}

func (h *Hub) observePublish(ctx context.Context) (done func(id string, err error)) {
	if h.observer.Publish == nil {
		return nil
	}
	return h.observer.Publish(ctx)
}

// NewRecord validates and encodes an update as [Hub.Publish] does, but returns the record
// instead of storing it. It is for [Store] implementations that append inside the
// application's own transaction. It refuses ephemeral updates.
func (h *Hub) NewRecord(u Update) (Record, error) {
	if u.Ephemeral {
		return Record{}, fault.Invalid.New("an ephemeral update cannot be published in a transaction; call Hub.Publish after the commit")
	}
	e, err := h.prepare(record.Update(u), nil)
	if err != nil {
		return Record{}, err
	}
	return Record(journal.ToRecord(e)), nil
}

// prepare validates and encodes an update. If rights is not nil, it also checks that they
// allow the update.
func (h *Hub) prepare(u record.Update, rights *token.Rights) (*record.Entry, error) {
	if err := h.validator.Check(&u, rights != nil && rights.Draft08); err != nil {
		return nil, err
	}
	if u.Retain {
		if err := h.requireValues("an update cannot be retained"); err != nil {
			return nil, err
		}
	}
	if u.IdempotencyKey != "" {
		if err := h.requireIdempotency(); err != nil {
			return nil, err
		}
		u.ID = draft.KeyedID(&u, rights)
	}
	e := record.New(record.Published, u, "")
	if rights != nil {
		return e, h.rules.AuthorizeUpdate(rights, e)
	}
	return e, nil
}

func (h *Hub) publish(ctx context.Context, u record.Update, rights *token.Rights) (id string, err error) {
	if done := h.observePublish(ctx); done != nil {
		defer func() { done(id, err) }()
	}
	e, err := h.prepare(u, rights)
	if err != nil {
		return "", err
	}
	if err := h.append(ctx, e); err != nil {
		return "", err
	}
	return strings.Clone(e.ID), nil // a caller that keeps ids must not keep whole updates
}

func (h *Hub) servePublish(w http.ResponseWriter, r *http.Request) error {
	rights, err := h.authenticate(r, token.Publisher)
	if err != nil {
		return err
	}
	if err := h.rules.MayPublish(rights); err != nil {
		return err
	}
	if err := h.throttle(r, rights); err != nil {
		return err
	}
	u, err := draft.ReadUpdate(r, h.limits.UpdateBytes)
	if err != nil {
		return err
	}
	id, err := h.publish(r.Context(), u, rights)
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	_, _ = io.WriteString(w, id)
	return nil
}

func (h *Hub) throttle(r *http.Request, rights *token.Rights) error {
	if h.rate == nil {
		return nil
	}
	client := "subject " + rights.Subject
	if rights.Subject == "" {
		client = h.origins.Proxies.Client(r).String()
	}
	wait := h.rate.Take(client)
	if wait == 0 {
		return nil
	}
	return &fault.Error{Class: fault.RateLimit, Message: "publishing faster than Limits.PublishRate allows", RetryAfter: wait}
}
