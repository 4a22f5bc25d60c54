package pgstore

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/mercure/mercure/internal/ctxsync"
)

// listen keeps a connection listening until ctx ends. While there is no such connection,
// the store finds new updates by polling.
func (s *Store) listen(ctx context.Context) {
	defer close(s.listenDone)
	for s.usesNotify && ctx.Err() == nil {
		if behindPooler := s.listenOnce(ctx); behindPooler {
			return
		}
		_ = ctxsync.Sleep(ctx, 500*time.Millisecond)
	}
}

// listenOnce listens on one connection until it fails or ctx ends. It returns true, without
// listening, if the connection goes through a pooler.
func (s *Store) listenOnce(ctx context.Context) (behindPooler bool) {
	pooled, err := s.pool.Acquire(ctx)
	if err != nil {
		return false
	}
	conn := pooled.Hijack()
	defer conn.Close(ctx)
	// Behind a pooler, LISTEN would stay on a server connection that other clients then
	// borrow, and notifications would pile up in those clients.
	var pid uint32
	if err := conn.QueryRow(ctx, "SELECT pg_backend_pid()", unprepared).Scan(&pid); err != nil || pid != conn.PgConn().PID() {
		return err == nil
	}
	if _, err := conn.Exec(ctx, "LISTEN mercure"); err != nil {
		return false
	}
	s.head.MarkStale()
	for {
		n, err := conn.WaitForNotification(ctx)
		if err != nil {
			return false
		}
		if n == nil { // the pool's own OnNotification took it
			s.head.MarkStale()
			continue
		}
		name, position, _ := strings.Cut(n.Payload, " ")
		if name != s.settings.Name {
			continue
		}
		var epoch, head uint64
		if _, err := fmt.Sscan(position, &epoch, &head); err == nil {
			s.head.Set(epoch, head)
		} else {
			s.head.MarkStale() // a node of an earlier release has put a row in the outbox
		}
	}
}
