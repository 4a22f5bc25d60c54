package mercure

import (
	"context"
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

// Publish sends an update to its subscribers on every node, and returns its id.
// It returns when the store has the update, and never waits for a subscriber.
// It needs no grant.
//
// After [ErrInvalid] or [ErrTooLarge] nothing was published. After any other
// error, ctx's included, the update reaches either all its subscribers or none.
func (h *Hub) Publish(ctx context.Context, u Update) (id string, err error) {
	return h.publish(ctx, record.Update(u), nil)
}

// The limits of PublishAll.
const (
	maxPublishAllUpdates = 1000
	maxPublishAllBytes   = 8 << 20
)

// PublishAll is [Hub.Publish] for several updates, which are stored in one commit, all or
// none, and next to each other in the log. It takes up to 1,000, of 8 MiB in all; more is
// [ErrTooLarge]. An error about one of them says which.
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
	if err := h.journal.Append(ctx, entries...); err != nil {
		return nil, err
	}
	h.published.Add(uint64(len(entries)))
	for i, e := range entries {
		ids[i] = strings.Clone(e.ID)
	}
	return ids, nil
}

func (h *Hub) observePublish(ctx context.Context) (done func(id string, err error)) {
	if h.observer.Publish == nil {
		return nil
	}
	return h.observer.Publish(ctx)
}

// NewRecord checks and encodes an update as Publish does, and returns the record
// instead of storing it. It is for stores that append inside the application's
// own transaction.
func (h *Hub) NewRecord(u Update) (Record, error) {
	e, err := h.prepare(record.Update(u), nil)
	if err != nil {
		return Record{}, err
	}
	return Record(journal.ToRecord(e)), nil
}

// prepare holds the update to rights, unless they are nil.
func (h *Hub) prepare(u record.Update, rights *token.Rights) (*record.Entry, error) {
	if err := h.validator.Check(&u, rights != nil && rights.Draft08); err != nil {
		return nil, err
	}
	if u.Retain {
		if err := h.requireValues("an update cannot be retained"); err != nil {
			return nil, err
		}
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
	if err := h.journal.Append(ctx, e); err != nil {
		return "", err
	}
	h.published.Add(1)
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
