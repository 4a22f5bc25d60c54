//go:build !linux

package stream

import "net"

// Streams are detached on Linux only. Elsewhere Manager.sockets stays nil, and
// nothing below is called.

type (
	socketPool struct{}
	socket     struct{}
)

func newSocketPool() (*socketPool, error) { return nil, nil }

func (*socketPool) adopt(*Stream, net.Conn, bool) bool { return false }
func (*socketPool) close()                             {}
func (*socket) schedule()                              {}
