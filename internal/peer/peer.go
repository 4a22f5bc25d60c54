// Package peer has the kernel drop a client that has vanished. Writes to such a
// client succeed, so no deadline would notice that it acknowledges nothing.
package peer

import (
	"context"
	"errors"
	"net"
	"reflect"
	"sync"
	"syscall"
	"time"
)

// ErrHidden says that a listener wraps its connections too well.
var ErrHidden = errors.New("the connection gives no way to its socket")

// A Conn is the connection that a request came on. Its silence is limited only
// while it carries a stream, since the application's other replies may have good
// reason to stall.
type Conn struct {
	conn net.Conn

	mu      sync.Mutex
	streams int           // those that want the limit; more than one under HTTP/2
	before  time.Duration // the socket's own limit, while streams > 0
}

type key struct{}

// WithConn returns a context from which [From] gives the connection.
func WithConn(ctx context.Context, conn net.Conn) context.Context {
	return context.WithValue(ctx, key{}, &Conn{conn: conn})
}

// From returns the connection in ctx, or nil.
func From(ctx context.Context) *Conn {
	c, _ := ctx.Value(key{}).(*Conn)
	return c
}

// Hold limits the peer's silence until Release, which must follow unless there
// is an error.
func (c *Conn) Hold(limit time.Duration) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.streams == 0 {
		before, err := Limit(c.conn, limit)
		if err != nil {
			return err
		}
		c.before = before
	}
	c.streams++
	return nil
}

// Release undoes one Hold.
func (c *Conn) Release() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.streams--
	if c.streams == 0 {
		_, _ = Limit(c.conn, c.before) // it worked for Hold
	}
}

// Limit sets how long the peer may acknowledge nothing, and returns what that
// was. Zero leaves it to the kernel. It does nothing to a socket that is not TCP,
// or on another system than Linux.
func Limit(conn net.Conn, limit time.Duration) (before time.Duration, err error) {
	const deepest = 16 // so that a wrapper that returns itself is no endless loop
	for range deepest {
		if socket, ok := conn.(syscall.Conn); ok {
			return swapLimit(socket, limit), nil
		}
		conn = unwrap(conn)
	}
	return 0, ErrHidden
}

// unwrap returns the connection inside another, or nil.
func unwrap(conn net.Conn) net.Conn {
	switch wrapper := conn.(type) {
	case interface{ NetConn() net.Conn }: // as in crypto/tls
		return wrapper.NetConn()
	case interface{ Unwrap() net.Conn }:
		return wrapper.Unwrap()
	case interface{ Raw() net.Conn }: // as for the PROXY protocol
		return wrapper.Raw()
	}
	// Most wrappers have no such method, but embed a net.Conn.
	value := reflect.Indirect(reflect.ValueOf(conn))
	if value.Kind() != reflect.Struct {
		return nil
	}
	field, ok := value.Type().FieldByName("Conn")
	if !ok {
		return nil
	}
	value, err := value.FieldByIndexErr(field.Index)
	if err != nil || !value.CanInterface() {
		return nil
	}
	inner, _ := reflect.TypeAssert[net.Conn](value)
	return inner
}
