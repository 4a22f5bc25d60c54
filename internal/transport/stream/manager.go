// Package stream connects subscribers to clients: it admits them within
// limits, writes to them, keeps them alive and ends them.
package stream

import (
	"context"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mercure/mercure/internal/auth/origin"
	"github.com/mercure/mercure/internal/core/feed"
	"github.com/mercure/mercure/internal/fault"
)

// Config configures a Manager. A zero duration or limit turns its feature off.
type Config struct {
	Feed                              *feed.Feed
	Heartbeat, WriteTimeout, Lifetime time.Duration
	Max, PerSubject, PerAddress       int
	Proxies                           origin.Proxies
	Detach                            bool
	Log                               *slog.Logger
	Delivered                         func(updates int, lag time.Duration) // may be nil
}

// A Manager keeps track of a hub's HTTP streams.
type Manager struct {
	Config
	// Deliveries and Gaps count for all subscribers, HTTP or not.
	Deliveries, Gaps atomic.Uint64

	born    time.Time     // the start of its clock
	closed  chan struct{} // closed by Close
	sockets *sockets      // nil unless streams can be detached

	warnNoDeadlines, warnTimeout, warnHidden sync.Once

	mu        sync.Mutex
	streams   map[*Stream]struct{}
	admitted  uint64                // how many there have been
	subjects  map[string]int        // how many streams each has, if that is limited
	addresses map[netip.Addr]int    // the same
	servers   map[*http.Server]bool // true once it is shutting down
	draining  bool                  // no server may open a stream
	empty     chan struct{}         // closed when draining and no stream is left
}

// NewManager returns a manager with no streams.
func NewManager(config Config) (*Manager, error) {
	m := &Manager{
		Config: config, born: time.Now(), closed: make(chan struct{}), empty: make(chan struct{}),
		streams: map[*Stream]struct{}{}, subjects: map[string]int{}, addresses: map[netip.Addr]int{}, servers: map[*http.Server]bool{},
	}
	var err error
	if config.Detach {
		m.sockets, err = newSockets()
	}
	return m, err
}

// now is a monotonic clock that is never zero.
func (m *Manager) now() time.Duration { return time.Since(m.born) + 1 }

// Len returns the number of open HTTP streams.
func (m *Manager) Len() int {
	m.mu.Lock()
	defer m.mu.Unlock()
	return len(m.streams)
}

// RetryDelay returns a delay for a client that is sent away, different for each.
func RetryDelay() time.Duration { return time.Second + rand.N(4*time.Second) }

func (m *Manager) admit(s *Stream, r *http.Request) error {
	s.server, _ = r.Context().Value(http.ServerContextKey).(*http.Server)
	s.address = m.Proxies.Client(r)
	m.mu.Lock()
	defer m.mu.Unlock()
	stopping, known := m.servers[s.server]
	var refusal *fault.Error
	switch {
	case m.draining || stopping:
		refusal = fault.Closed.New("the hub is shutting down")
	case m.Max > 0 && len(m.streams) >= m.Max:
		refusal = fault.StreamLimit.Exceeds("the number of streams", m.Max, "Streams")
	case m.PerSubject > 0 && m.subjects[s.subject] >= m.PerSubject:
		refusal = fault.StreamLimit.Exceeds("the number of streams for this subject", m.PerSubject, "StreamsPerSubject")
	case m.PerAddress > 0 && m.addresses[s.address] >= m.PerAddress:
		refusal = fault.StreamLimit.Exceeds("the number of streams from this address", m.PerAddress, "StreamsPerAddress")
	}
	if refusal != nil {
		refusal.RetryAfter = RetryDelay()
		return refusal
	}
	if server := s.server; !known && server != nil {
		// Server.Shutdown waits for handlers and does not cancel them.
		m.servers[server] = false
		server.RegisterOnShutdown(func() { m.finish(context.Background(), server) })
	}
	m.admitted++
	s.number, s.opened = m.admitted, m.now()
	m.streams[s] = struct{}{}
	m.count(s, 1)
	return nil
}

func (m *Manager) count(s *Stream, n int) {
	if m.PerSubject > 0 && s.subject != "" {
		add(m.subjects, s.subject, n)
	}
	if m.PerAddress > 0 {
		add(m.addresses, s.address, n)
	}
}

func add[K comparable](counts map[K]int, key K, n int) {
	counts[key] += n
	if counts[key] == 0 {
		delete(counts, key)
	}
}

func (m *Manager) remove(s *Stream) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if _, ok := m.streams[s]; !ok {
		return
	}
	delete(m.streams, s)
	m.count(s, -1)
	if m.draining && len(m.streams) == 0 {
		close(m.empty)
	}
}

// stop admits no more streams on a server, or on any if it is nil, and returns
// those that are open.
func (m *Manager) stop(server *http.Server) (open []*Stream) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if server != nil {
		m.servers[server] = true
	} else if !m.draining {
		m.draining = true
		if len(m.streams) == 0 {
			close(m.empty)
		}
	}
	for s := range m.streams {
		if server == nil || s.server == server {
			open = append(open, s)
		}
	}
	return open
}

// finish ends streams about a millisecond apart, and all within five seconds or
// half of the time left, so that their clients do not come back all at once.
func (m *Manager) finish(ctx context.Context, server *http.Server) {
	open := m.stop(server)
	window := min(time.Duration(len(open))*time.Millisecond, 5*time.Second)
	if deadline, ok := ctx.Deadline(); ok {
		window = min(window, time.Until(deadline)/2)
	}
	start := time.Now()
	for i, s := range open {
		if wait := window*time.Duration(i)/time.Duration(len(open)) - time.Since(start); wait > 0 {
			select {
			case <-time.After(wait):
			case <-ctx.Done():
			case <-m.closed:
				return
			}
		}
		s.stop(feed.Shutdown)
	}
}

// Drain ends every stream once it has been sent what is pending, and waits.
func (m *Manager) Drain(ctx context.Context) error {
	m.finish(ctx, nil)
	select {
	case <-m.empty:
	case <-m.closed:
	case <-ctx.Done():
		if m.Len() > 0 {
			return ctx.Err()
		}
	}
	return nil
}

// Close ends every stream now. It must be called once only.
func (m *Manager) Close() {
	close(m.closed)
	for _, s := range m.stop(nil) {
		s.stop(feed.Closed)
	}
	if m.sockets != nil {
		m.sockets.close()
	}
}
