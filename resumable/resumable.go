// Package resumable provides named byte streams that work like an [io.Pipe] across a
// cluster, for text such as a language model's answer or a job's output. One goroutine
// writes a stream. Any number of readers, on any node and from any offset, receive exactly
// the bytes that were written, and then learn how the stream ended. So a page can reload
// halfway through and continue.
//
//	streams := resumable.New(hub)
//	w, err := streams.Create(ctx, "answer-1")  // then Write and Close
//	r, err := streams.Open(ctx, "answer-1", 0) // or ServeEvents, or ServeBytes
//
// The bytes are kept in the memory of the writer's node until one minute after the stream
// ends, so the application must save the finished text itself. They are sent to other nodes
// as private ephemeral updates, and each stream adds two records to the history. The hub's
// store must be a [mercure.ValueStore].
package resumable

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/mercure/mercure"
)

// Errors to test for with [errors.Is].
var (
	// ErrNotFound means that no stream has the name, or that the stream ended more than a
	// minute ago.
	ErrNotFound = errors.New("resumable: there is no stream with that name")
	// ErrExists means that another stream already has the name.
	ErrExists = errors.New("resumable: the name is in use, until a minute after its stream ends")
	// ErrCanceled means that the stream was ended by [Streams.Cancel].
	ErrCanceled = errors.New("resumable: the stream was canceled")
	// ErrAbandoned means that the writer's node has died, has closed its hub, or cannot
	// reach the store while other nodes can. Readers receive it within 15 seconds.
	ErrAbandoned = errors.New("resumable: the stream's writer has gone")
)

// An Option configures [Streams].
type Option func(*Streams)

// WithLimits sets the maximum size in bytes of one stream, and of all the streams that this
// node writes. The defaults are 16 MiB and 256 MiB. A write that would exceed either limit
// ends its stream with [mercure.ErrTooLarge].
//
// The total limit also applies, separately, to what this node's readers keep in memory:
// streams from other nodes, and streams that have expired. If they exceed it, the readers
// of the least recently read streams fail with the same error.
//
// Both limits must be positive. Otherwise every method of [Streams] returns an error.
func WithLimits(perStream, total int64) Option {
	return func(s *Streams) { s.maxStreamBytes, s.maxTotalBytes = perStream, total }
}

// Streams gives one node access to the streams of the whole cluster. It is safe for
// concurrent use. Create one with [New].
type Streams struct {
	hub                           *mercure.Hub
	node                          string // random; identifies this value in the cluster
	maxStreamBytes, maxTotalBytes int64
	wakeSender                    chan struct{}

	// mu guards the rest, and all state of its writers, mirrors and buffers. It is never held across a call
	// that waits for the hub's store.
	mu sync.Mutex
	// failure is why nothing works any more, or nil. loadErr is why the markers could not be loaded at the last attempt.
	failure, loadErr error
	// markers says which stream has each name, by the name's key. It is nil until it has been loaded.
	markers    map[string]*marker
	repairsDue bool   // a marker is no longer stored, so the sender should not wait for the next heartbeat
	changed    signal // of failure, loadErr and markers

	writers    map[string]*Writer // the streams that this node writes, by id
	totalBytes int64              // their sizes together
	mirrors    map[string]*mirror // the streams of other nodes that this node reads, by id

	copies    map[*buffer]int64 // the buffers that only readers keep in memory, and their sizes
	copyBytes int64             // those sizes together

	holds           int // the number of writers that a shutdown should wait for
	releaseShutdown func()

	questions int // the last Number that a mirror has used

	// beats is the number of this node's heartbeats that it has read back. Other nodes' silence is measured in
	// these and not in time, so that none looks dead because the store is down.
	beats   int
	heardAt map[string]int // what beats was when each node was last heard
	notices []frame        // frames to send that belong to no writer or mirror
}

// New returns a [Streams] that uses the hub. Call it once per hub, on every node. It starts
// goroutines that run until the hub closes. [mercure.Hub.Shutdown] waits for this node's
// open writers, and for their readers on other nodes.
func New(hub *mercure.Hub, options ...Option) *Streams {
	s := &Streams{
		hub: hub, node: rand.Text(), maxStreamBytes: 16 << 20, maxTotalBytes: 256 << 20, wakeSender: make(chan struct{}, 1),
		writers: map[string]*Writer{}, mirrors: map[string]*mirror{}, heardAt: map[string]int{}, copies: map[*buffer]int64{},
	}
	for _, option := range options {
		option(s)
	}
	switch {
	case hub == nil:
		s.failure = fmt.Errorf("resumable: the hub is nil: %w", mercure.ErrInvalid)
	case s.maxStreamBytes <= 0 || s.maxTotalBytes <= 0:
		s.failure = fmt.Errorf("resumable: WithLimits needs positive limits: %w", mercure.ErrInvalid)
	default:
		go s.run()
	}
	return s
}

func (s *Streams) run() {
	ctx, stopSending := context.WithCancel(context.Background())
	defer stopSending()
	go s.send(ctx)
	err := s.receive(ctx)

	s.mu.Lock()
	defer s.mu.Unlock()
	s.failure = fmt.Errorf("resumable: %w", err)
	s.changed.notify()
	for _, w := range s.writers {
		w.discard()
	}
	for _, m := range s.mirrors {
		m.abandon()
	}
}

// A signal lets goroutines wait for a change of something that Streams.mu guards. The zero value is ready to use.
type signal struct{ next chan struct{} }

func (sig *signal) notify() {
	if sig.next != nil {
		close(sig.next)
		sig.next = nil
	}
}

// await waits until ready returns true, and reports whether that came before ctx ended or the timeout passed. A zero
// timeout is none. The caller holds s.mu, which is released while await waits.
func (s *Streams) await(ctx context.Context, timeout time.Duration, sig *signal, ready func() bool) bool {
	if timeout > 0 && !ready() {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, timeout)
		defer cancel()
	}
	for !ready() {
		if ctx.Err() != nil {
			return false
		}
		if sig.next == nil {
			sig.next = make(chan struct{})
		}
		changed := sig.next
		s.mu.Unlock()
		select {
		case <-changed:
		case <-ctx.Done():
		}
		s.mu.Lock()
	}
	return true
}
