package prep

import (
	"context"
	"net"
	"net/http"
	"time"
)

const (
	// maxPending limits the notifications that are being published in the background. At the limit, as
	// when the store hangs, write requests wait.
	maxPending = 4096
	// maxMiddlewareWait limits the wait for outer middleware to return. That middleware may also have
	// given the request a context that never ends.
	maxMiddlewareWait = time.Second
	// replyFlushDelay is the time that the server gets to send the end of a reply. It sends that after
	// it has cancelled the request's context, and gives no signal when it is done.
	replyFlushDelay = 5 * time.Millisecond

	// Publishing a notification may take publishTimeout once its ticket is at the front of the queue,
	// and maxDelay including the wait in the queue.
	publishTimeout = 10 * time.Second
	maxDelay       = 2 * time.Minute
)

// notifyAfterReply publishes a write's notification once the client has its reply, and then releases
// the ticket. A reply does not end until every handler has returned, so this happens in the
// background.
func (n *Notifier) notifyAfterReply(r *http.Request, change Notification, tk *ticket) {
	request, path := r.Context(), r.URL.Path
	notify := func() {
		defer n.tickets.release(tk)
		deadline := time.Now().Add(maxDelay)
		<-tk.atFront
		// The change is made, so listeners must be notified even if the client has disconnected.
		ctx, cancel := context.WithTimeout(context.WithoutCancel(request), min(publishTimeout, time.Until(deadline)))
		defer cancel()
		if _, err := n.Notify(ctx, change); err != nil {
			n.log.ErrorContext(ctx, "prep: a write's notification could not be published", "method", change.Method, "path", path, "error", err)
		}
	}
	if request.Value(http.ServerContextKey) == nil {
		tk = n.tickets.stopExpiry(tk)
		notify() // there is no server whose reply could be awaited, as in a test
		return
	}

	release := n.hub.HoldShutdown()
	// Wait for a slot while the ticket can still expire, since the writes queued behind it may hold
	// every slot.
	n.pending <- struct{}{}
	tk = n.tickets.stopExpiry(tk)
	go func() {
		defer release()
		defer func() { <-n.pending }()
		defer n.logPanic()
		awaitReply(request)
		notify()
	}()
}

func awaitReply(request context.Context) {
	select {
	case <-request.Done():
	case <-time.After(maxMiddlewareWait):
	}
	// In-memory connections skip the delay, so that tests on a fake clock need not advance it.
	if local, ok := request.Value(http.LocalAddrContextKey).(net.Addr); !ok || local.Network() != "pipe" {
		time.Sleep(replyFlushDelay)
	}
}

// logPanic recovers and logs a panic in the application's callback, as net/http does for a handler.
func (n *Notifier) logPanic() {
	if cause := recover(); cause != nil {
		n.log.Error("prep: panic while a write was being notified", "cause", cause)
	}
}
