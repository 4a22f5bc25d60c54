package mercure_test

import (
	"context"
	"net"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"golang.org/x/net/netutil"
	"golang.org/x/sys/unix"

	"github.com/mercure/mercure"
)

// vanish drops every packet that comes to a socket, so that it neither closes nor
// acknowledges, and the server's writes still succeed.
func vanish(t *testing.T, conn *net.TCPConn) {
	check(t, must(conn.SyscallConn()).Control(func(fd uintptr) {
		dropAll := unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K}
		check(t, unix.SetsockoptSockFprog(int(fd), unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: 1, Filter: &dropAll}))
	}))
}

func TestVanishedClientIsDroppedOnARealSocket(t *testing.T) {
	limit := func(s *httptest.Server) { s.Listener = netutil.LimitListener(s.Listener, 10) }
	for name, setUp := range map[string]func(*httptest.Server){
		"plain":            func(*httptest.Server) {},
		"wrapped listener": limit,
		"TLS":              (*httptest.Server).StartTLS,
		"HTTP/2, wrapped": func(s *httptest.Server) {
			limit(s)
			s.EnableHTTP2 = true
			s.StartTLS()
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := startWith(t, func(s *httptest.Server, hub *mercure.Hub) {
				s.Config.Handler, s.Config.ConnContext = hub, mercure.ConnContext
				setUp(s)
			}, open(mercure.WithHeartbeat(50*time.Millisecond), mercure.WithWriteTimeout(300*time.Millisecond))...)
			conn := must(net.DialTCP("tcp", nil, s.server.Listener.Addr().(*net.TCPAddr)))
			defer conn.Close()
			s.HTTP.Transport.(*http.Transport).DialContext = func(context.Context, string, string) (net.Conn, error) { return conn, nil }
			s.Listen("?topic=a")
			vanish(t, conn)
			s.awaitStreams(0)
		})
	}
}
