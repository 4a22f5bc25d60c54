package mercure_test

import (
	"net"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mercure/mercure"
)

// A socket filter that drops every packet is a client that has vanished: it
// neither closes nor acknowledges, and the server's writes still succeed.
func TestVanishedClientIsDroppedOnARealSocket(t *testing.T) {
	s := start(t, open(mercure.WithHeartbeat(50*time.Millisecond), mercure.WithWriteTimeout(300*time.Millisecond))...)
	conn := must(net.DialTCP("tcp", nil, s.server.Listener.Addr().(*net.TCPAddr)))
	defer conn.Close()
	must(conn.Write([]byte("GET " + mercure.Path + "?topic=a HTTP/1.1\r\nHost: hub\r\n\r\n")))
	must(conn.Read(make([]byte, 1)))
	check(t, must(conn.SyscallConn()).Control(func(fd uintptr) {
		dropAll := unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K}
		check(t, unix.SetsockoptSockFprog(int(fd), unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: 1, Filter: &dropAll}))
	}))
	s.awaitStreams(0)
}
