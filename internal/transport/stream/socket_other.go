//go:build !linux

package stream

import "net"

// Streams are detached on Linux only. Elsewhere Manager.sockets stays nil, and
// nothing below is called.

type (
	sockets struct{}
	socket  struct{}
)

func newSockets() (*sockets, error) { return nil, nil }

func (*sockets) adopt(*Stream, net.Conn, bool) bool { return false }
func (*sockets) close()                             {}
func (*socket) schedule()                           {}
