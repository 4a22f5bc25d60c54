package pgstore

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/mercure/mercure/internal/ctxsync"
)

// listen keeps a connection listening until ctx ends. While it has none,
// polling carries the updates.
func (s *Store) listen(ctx context.Context) {
	defer close(s.listened)
	for s.listens && ctx.Err() == nil {
		if pooler := s.listenOnce(ctx); pooler {
			return
		}
		_ = ctxsync.Sleep(ctx, 500*time.Millisecond)
	}
}

func (s *Store) listenOnce(ctx context.Context) (pooler bool) {
	pooled, err := s.pool.Acquire(ctx)
	if err != nil {
		return false
	}
	conn := pooled.Hijack()
	defer conn.Close(ctx)
	// Behind a pooler, LISTEN would stay on a server connection that others then
	// borrow, and notifications would pile up in theirs.
	var pid uint32
	if err := conn.QueryRow(ctx, "SELECT pg_backend_pid()", unprepared).Scan(&pid); err != nil || pid != conn.PgConn().PID() {
		return err == nil
	}
	if _, err := conn.Exec(ctx, "LISTEN mercure"); err != nil {
		return false
	}
	s.head.Doubt()
	for {
		n, err := conn.WaitForNotification(ctx)
		if err != nil {
			return false
		}
		if n == nil { // the pool's own OnNotification took it
			s.head.Doubt()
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
			s.head.Doubt() // a node of an earlier release has put a row in the outbox
		}
	}
}
