package stream

import (
	"context"
	"errors"
	"net"
	"reflect"
	"sync"
	"syscall"
	"time"
)

// errHiddenSocket says that a listener wraps its connections too well.
var errHiddenSocket = errors.New("the connection gives no way to its socket")

// A clientConn is the connection that a request came on. Its silence is limited only
// while it carries a stream, since the application's other replies may have good
// reason to stall.
type clientConn struct {
	conn net.Conn

	mu      sync.Mutex
	streams int           // those that want the limit; more than one under HTTP/2
	before  time.Duration // the socket's own limit, while streams > 0
}

type clientConnKey struct{}

// WithConn returns a context from which clientConnFrom gives the connection.
func WithConn(ctx context.Context, conn net.Conn) context.Context {
	return context.WithValue(ctx, clientConnKey{}, &clientConn{conn: conn})
}

// clientConnFrom returns the connection in ctx, or nil.
func clientConnFrom(ctx context.Context) *clientConn {
	c, _ := ctx.Value(clientConnKey{}).(*clientConn)
	return c
}

// Hold limits the peer's silence until Release, which must follow unless there
// is an error.
func (c *clientConn) Hold(limit time.Duration) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.streams == 0 {
		before, err := setUserTimeout(c.conn, limit)
		if err != nil {
			return err
		}
		c.before = before
	}
	c.streams++
	return nil
}

// Release undoes one Hold.
func (c *clientConn) Release() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.streams--
	if c.streams == 0 {
		_, _ = setUserTimeout(c.conn, c.before) // it worked for Hold
	}
}

// setUserTimeout sets how long the peer may acknowledge nothing, and returns what that
// was. Zero leaves it to the kernel. It does nothing to a socket that is not TCP,
// or on another system than Linux.
func setUserTimeout(conn net.Conn, limit time.Duration) (before time.Duration, err error) {
	const deepest = 16 // so that a wrapper that returns itself is no endless loop
	for range deepest {
		if socket, ok := conn.(syscall.Conn); ok {
			return swapUserTimeout(socket, limit), nil
		}
		conn = unwrapConn(conn)
	}
	return 0, errHiddenSocket
}

// unwrapConn returns the connection inside another, or nil.
func unwrapConn(conn net.Conn) net.Conn {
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
