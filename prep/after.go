package prep

import (
	"context"
	"net"
	"net/http"
	"time"
)

const (
	// maxPending bounds the notifications that are published in the background. Beyond
	// it, as when the store hangs, writes wait.
	maxPending = 4096
	// maxReturnWait bounds the wait for middleware outside ours, which may also have
	// given the request a context that never ends.
	maxReturnWait = time.Second
	// lastBytes is the time left to the server for the end of a reply. It sends that
	// after it has ended the request's context, and gives no later sign.
	lastBytes = 5 * time.Millisecond

	// A notification has publishTimeout once its turn has come, and maxDelay in all.
	publishTimeout = 10 * time.Second
	maxDelay       = 2 * time.Minute
)

// notifyAfterReply publishes a write's notification once the writer has its reply, and
// then ends the turn. A reply does not end until every handler has returned, so this
// happens in the background.
func (n *Notifier) notifyAfterReply(r *http.Request, change Notification, mine *turn) {
	request, path := r.Context(), r.URL.Path
	notify := func() {
		defer n.turns.leave(mine)
		deadline := time.Now().Add(maxDelay)
		<-mine.first
		// The change is made, so listeners must hear of it even if the writer has left.
		ctx, cancel := context.WithTimeout(context.WithoutCancel(request), min(publishTimeout, time.Until(deadline)))
		defer cancel()
		if _, err := n.Notify(ctx, change); err != nil {
			n.log.ErrorContext(ctx, "prep: a write's notification could not be published", "method", change.Method, "path", path, "error", err)
		}
	}
	if request.Value(http.ServerContextKey) == nil {
		mine = n.turns.keep(mine)
		notify() // there is no server whose reply could be awaited, as in a test
		return
	}

	release := n.hub.HoldShutdown()
	n.pending <- struct{}{} // while the turn can still lapse, since those after it may have all the room
	mine = n.turns.keep(mine)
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
	case <-time.After(maxReturnWait):
	}
	// A connection in memory is spared the delay, so that tests on a fake clock need none.
	if local, ok := request.Value(http.LocalAddrContextKey).(net.Addr); !ok || local.Network() != "pipe" {
		time.Sleep(lastBytes)
	}
}

// logPanic does what net/http would, had the application's callback panicked in a handler.
func (n *Notifier) logPanic() {
	if cause := recover(); cause != nil {
		n.log.Error("prep: panic while a write was being notified", "cause", cause)
	}
}
