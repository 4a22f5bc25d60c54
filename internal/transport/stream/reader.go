package stream

import (
	"context"
	"errors"
	"sync"

	"github.com/mercure/mercure/internal/core/feed"
	"github.com/mercure/mercure/internal/core/record"
	"github.com/mercure/mercure/internal/ctxsync"
	"github.com/mercure/mercure/internal/fault"
)

// A Reader is a subscriber in this process. Where an HTTP client would reconnect, a Reader resumes by
// itself.
type Reader struct {
	ctx        context.Context
	cancel     context.CancelCauseFunc
	query      feed.Query
	gapPending bool  // the query's cursor led to a gap that is yet to be reported
	endErr     error // why the subscription ended, if it ended by itself

	mu     sync.Mutex // keeps Close from running while stream is replaced
	stream *Stream
}

var errReaderClosed = errors.New("the subscription was closed")

// NewReader takes over a stream that was opened with q, until ctx ends.
func NewReader(ctx context.Context, s *Stream, q feed.Query) *Reader {
	r := &Reader{query: q, stream: s, gapPending: s.StartsWithGap}
	r.ctx, r.cancel = context.WithCancelCause(ctx)
	context.AfterFunc(r.ctx, r.Close)
	return r
}

// Close ends the subscription.
func (r *Reader) Close() {
	r.cancel(errReaderClosed)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.stream.Close()
}

// Cursor returns where to resume.
func (r *Reader) Cursor() string {
	if r.gapPending {
		return r.query.Members[0].Cursor
	}
	return r.stream.subscriber.Position(0).Cursor()
}

// Next waits for the next update. It returns nil, nil if the subscription ended normally.
func (r *Reader) Next() (*record.Entry, error) {
	for r.ctx.Err() == nil {
		s := r.stream
		if r.gapPending {
			r.gapPending = false
			return nil, fault.ErrGap
		}
		wake := s.wakeChannel()
		s.checkDeadline(s.manager.now())
		switch result := s.subscriber.Next(); result.Kind {
		case feed.Update:
			s.manager.recordDeliveries(1, result.Entry.ReceivedAt)
			return result.Entry, nil
		case feed.Gap:
			s.manager.Gaps.Add(1)
			return nil, fault.ErrGap
		case feed.Idle:
			select {
			case <-wake:
			case <-r.ctx.Done():
			}
		case feed.Ended:
			r.handleEnd(s.subscriber.Reason())
		case feed.Ready: // it has not asked for this
		}
	}
	if errors.Is(context.Cause(r.ctx), errReaderClosed) {
		return nil, r.endErr
	}
	return nil, r.ctx.Err()
}

// handleEnd resumes after a reset, unless the subject may have been revoked, and otherwise closes the reader.
func (r *Reader) handleEnd(reason feed.Reason) {
	switch {
	case reason == feed.Reset && r.query.Subject == "":
		r.endErr = r.resume()
		if r.endErr != nil {
			r.Close()
		}
	case r.ctx.Err() == nil:
		r.endErr = errorForReason(reason)
		r.Close()
	}
}

func errorForReason(reason feed.Reason) error {
	switch reason {
	case feed.Finished:
		return nil
	case feed.Expired:
		return fault.BadToken.New("the grant has expired")
	case feed.Revoked:
		return fault.BadToken.New("the subject was revoked")
	case feed.Reset:
		return fault.BadToken.New("this node missed part of the log, where the subject may have been revoked; check the grant and resume from the cursor")
	default:
		return fault.HubClosed
	}
}

// resume replaces the stream, or waits a little if the store is down.
func (r *Reader) resume() error {
	old := r.stream
	old.Close()
	r.query.Members[0].Cursor = old.subscriber.Position(0).Cursor()
	s, err := old.manager.Open(r.ctx, r.query, old.Deadline(), nil)
	if errors.Is(err, fault.ErrClosed) {
		return err
	}
	if err != nil {
		_ = ctxsync.Sleep(r.ctx, RetryDelay()/16)
		return nil
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.stream, r.gapPending = s, s.StartsWithGap
	if r.ctx.Err() != nil {
		s.Close()
	}
	return nil
}
