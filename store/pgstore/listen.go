package pgstore

import (
	"context"
	"strings"
)

// listen listens on one connection until it fails or ctx ends. It returns false, without listening, if that cannot
// work. While nothing listens, the store finds new updates by polling.
func (s *Store) listen(ctx context.Context) (again bool) {
	if !s.usesNotify {
		return false
	}
	pooled, err := s.pool.Acquire(ctx)
	if err != nil {
		return true
	}
	conn := pooled.Hijack()
	defer conn.Close(ctx)
	// Behind a pooler, LISTEN would stay on a server connection that other clients then
	// borrow, and notifications would pile up in those clients.
	var pid uint32
	if err := conn.QueryRow(ctx, "SELECT pg_backend_pid()", unprepared).Scan(&pid); err != nil || pid != conn.PgConn().PID() {
		return err != nil
	}
	// The server keeps all notifications, the application's too, until every listener has taken them. So it
	// should give up on a node that is frozen. Not every server has this setting.
	_, _ = conn.Exec(ctx, "SET tcp_user_timeout = '30s'")
	if _, err := conn.Exec(ctx, "LISTEN mercure"); err != nil {
		return true
	}
	s.head.MarkStale()
	for {
		n, err := conn.WaitForNotification(ctx)
		if err != nil {
			return true
		}
		if n == nil { // the pool's own OnNotification took it
			s.head.MarkStale()
			continue
		}
		if name, announcement, _ := strings.Cut(n.Payload, " "); name == s.settings.Name {
			s.head.Announce(s.codec.Decode(announcement))
		}
	}
}
