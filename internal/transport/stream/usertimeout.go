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

// errHiddenSocket says that a listener wraps its connections in a type that cannot be unwrapped.
var errHiddenSocket = errors.New("the connection gives no way to its socket")

// A clientConn is the connection that a request came on. It has our TCP user timeout only while it serves
// a stream, since the application's other replies may have good reason to stall.
type clientConn struct {
	conn net.Conn

	mu       sync.Mutex
	streams  int           // the number of streams that need the timeout; may exceed one under HTTP/2
	previous time.Duration // the socket's own timeout, saved while streams > 0
}

type clientConnKey struct{}

// WithConn returns a context that holds the connection, for clientConnFrom.
func WithConn(ctx context.Context, conn net.Conn) context.Context {
	return context.WithValue(ctx, clientConnKey{}, &clientConn{conn: conn})
}

// clientConnFrom returns the connection in ctx, or nil.
func clientConnFrom(ctx context.Context) *clientConn {
	c, _ := ctx.Value(clientConnKey{}).(*clientConn)
	return c
}

// acquireTimeout limits how long the peer may acknowledge nothing. Unless it fails, the caller must call
// releaseTimeout later.
func (c *clientConn) acquireTimeout(limit time.Duration) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.streams == 0 {
		previous, err := setUserTimeout(c.conn, limit)
		if err != nil {
			return err
		}
		c.previous = previous
	}
	c.streams++
	return nil
}

// releaseTimeout undoes one acquireTimeout. The last call restores the socket's own timeout.
func (c *clientConn) releaseTimeout() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.streams--
	if c.streams == 0 {
		_, _ = setUserTimeout(c.conn, c.previous) // the same call succeeded in acquireTimeout
	}
}

// setUserTimeout sets how long the peer may acknowledge nothing, and returns the previous timeout. Zero
// means the kernel's default. It does nothing to a socket that is not TCP, or on systems other than Linux.
func setUserTimeout(conn net.Conn, limit time.Duration) (previous time.Duration, err error) {
	const maxDepth = 16 // so that a wrapper that returns itself does not cause an endless loop
	for range maxDepth {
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
