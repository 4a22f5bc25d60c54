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
	"github.com/mercure/mercure/internal/core/record"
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
	// AppendPerson appends a field to a presence event in a client's bundle. It is nil without presence.
	AppendPerson func([]byte, *record.Entry) []byte
}

// A Manager keeps track of a hub's HTTP streams.
type Manager struct {
	Config
	// Deliveries and Gaps count for all subscribers, HTTP or not.
	Deliveries, Gaps atomic.Uint64

	startTime time.Time     // the zero point of Manager.now
	closed    chan struct{} // closed by Close
	sockets   *socketPool   // nil unless streams can be detached

	warnNoDeadlines, warnTimeout, warnHidden sync.Once
	warnedObstacles                          sync.Map // the set of detachObstacles that have been logged

	mu        sync.Mutex
	streams   map[*Stream]struct{}
	admitted  uint64                // the number of streams admitted so far
	subjects  map[string]int        // the number of streams per subject, if that is limited
	addresses map[netip.Addr]int    // the number of streams per address, if that is limited
	clients   map[string][]*Stream  // the bundles that name a client, by its id
	servers   map[*http.Server]bool // true once that server is shutting down
	draining  bool                  // no server may open a stream
	drained   chan struct{}         // closed when draining and no stream is left
}

// NewManager returns a manager with no streams.
func NewManager(config Config) (*Manager, error) {
	m := &Manager{
		Config: config, startTime: time.Now(), closed: make(chan struct{}), drained: make(chan struct{}),
		streams: map[*Stream]struct{}{}, subjects: map[string]int{}, addresses: map[netip.Addr]int{}, servers: map[*http.Server]bool{},
		clients: map[string][]*Stream{},
	}
	var err error
	if config.Detach {
		m.sockets, err = newSocketPool()
	}
	return m, err
}

// now reads a monotonic clock that is never zero.
func (m *Manager) now() time.Duration { return time.Since(m.startTime) + 1 }

// Len returns the number of open HTTP streams.
func (m *Manager) Len() int {
	m.mu.Lock()
	defer m.mu.Unlock()
	return len(m.streams)
}

// RetryDelay returns a random delay for a client that must reconnect, so that clients do not all return at
// once.
func RetryDelay() time.Duration { return time.Second + rand.N(4*time.Second) }

func (m *Manager) admit(s *Stream, r *http.Request) error {
	s.server, _ = r.Context().Value(http.ServerContextKey).(*http.Server)
	s.address = m.Proxies.Client(r)
	m.mu.Lock()
	defer m.mu.Unlock()
	stopping, known := m.servers[s.server]
	// The stream that this one replaces does not count, so each limit can be exceeded by one while they overlap.
	overlap := min(len(m.clients[s.clientID()]), 1)
	var refusal *fault.Error
	switch {
	case m.draining || stopping:
		refusal = fault.Closed.New("the hub is shutting down")
	case m.Max > 0 && len(m.streams)-overlap >= m.Max:
		refusal = fault.StreamLimit.Exceeds("the number of streams", m.Max, "Streams")
	case m.PerSubject > 0 && m.subjects[s.subject]-overlap >= m.PerSubject:
		refusal = fault.StreamLimit.Exceeds("the number of streams for this subject", m.PerSubject, "StreamsPerSubject")
	case m.PerAddress > 0 && m.addresses[s.address]-overlap >= m.PerAddress:
		refusal = fault.StreamLimit.Exceeds("the number of streams from this address", m.PerAddress, "StreamsPerAddress")
	}
	if refusal != nil {
		refusal.RetryAfter = RetryDelay()
		return refusal
	}
	if server := s.server; !known && server != nil {
		// Server.Shutdown waits for handlers and does not cancel them.
		m.servers[server] = false
		server.RegisterOnShutdown(func() { m.stopGradually(context.Background(), server) })
	}
	m.admitted++
	s.number, s.openedAt = m.admitted, m.now()
	m.streams[s] = struct{}{}
	m.adjustCounts(s, 1)
	if id := s.clientID(); id != "" {
		m.clients[id] = append(m.clients[id], s)
	}
	return nil
}

func (m *Manager) adjustCounts(s *Stream, n int) {
	if m.PerSubject > 0 && s.subject != "" {
		addCount(m.subjects, s.subject, n)
	}
	if m.PerAddress > 0 {
		addCount(m.addresses, s.address, n)
	}
}

func addCount[K comparable](counts map[K]int, key K, n int) {
	counts[key] += n
	if counts[key] == 0 {
		delete(counts, key)
	}
}

// isOpen reports whether an HTTP stream is still open, in a manager that has not been closed.
func (m *Manager) isOpen(s *Stream) bool {
	select {
	case <-m.closed:
		return false
	default:
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	_, open := m.streams[s]
	return open
}

func (m *Manager) remove(s *Stream) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if _, ok := m.streams[s]; !ok {
		return
	}
	delete(m.streams, s)
	m.adjustCounts(s, -1)
	m.removeFromClient(s)
	if m.draining && len(m.streams) == 0 {
		close(m.drained)
	}
}

// stopAdmitting refuses new streams on a server, or on all servers if it is nil, and returns the streams
// that are open there.
func (m *Manager) stopAdmitting(server *http.Server) (open []*Stream) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if server != nil {
		m.servers[server] = true
	} else if !m.draining {
		m.draining = true
		if len(m.streams) == 0 {
			close(m.drained)
		}
	}
	for s := range m.streams {
		if server == nil || s.server == server {
			open = append(open, s)
		}
	}
	return open
}

// stopGradually ends streams about a millisecond apart, and all within five seconds or half of the time
// left, so that their clients do not come back all at once.
func (m *Manager) stopGradually(ctx context.Context, server *http.Server) {
	open := m.stopAdmitting(server)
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
	m.stopGradually(ctx, nil)
	select {
	case <-m.drained:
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
	for _, s := range m.stopAdmitting(nil) {
		s.stop(feed.Closed)
	}
	if m.sockets != nil {
		m.sockets.close()
	}
}
