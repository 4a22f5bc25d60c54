package server

import (
	"io"
	"net"
	"net/http"
	"sync"
)

// The floor is the least that a Go server can do: no tokens, no history and no
// close detection. It writes shared bytes, and all that is pending at once.
type floor struct {
	hijack bool
	mu     sync.RWMutex
	topics map[string]*floorTopic
}

type floorTopic struct {
	bytes    []byte // everything published, which is only ever appended to
	wakes    []chan struct{}
	conns    []net.Conn
	sent     int // to conns
	flushing bool
}

func newFloor(hijack bool) server {
	f := &floor{hijack: hijack, topics: map[string]*floorTopic{}}
	return server{f, f.publish}
}

func (f *floor) join(r *http.Request, add func(*floorTopic)) *floorTopic {
	name := r.URL.Query().Get("topic")
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.topics[name] == nil {
		f.topics[name] = new(floorTopic)
	}
	add(f.topics[name])
	return f.topics[name]
}

func (f *floor) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	control := http.NewResponseController(w)
	if f.hijack {
		if conn, _, err := control.Hijack(); err == nil {
			_, _ = io.WriteString(conn, "HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nConnection: close\r\n\r\n")
			f.join(r, func(t *floorTopic) { t.conns = append(t.conns, conn) })
		}
		return
	}
	wake, sent := make(chan struct{}, 1), 0
	t := f.join(r, func(t *floorTopic) { t.wakes, sent = append(t.wakes, wake), len(t.bytes) })
	w.Header().Set("Content-Type", "text/event-stream")
	for control.Flush() == nil {
		<-wake
		f.mu.RLock()
		pending := t.bytes[sent:]
		f.mu.RUnlock()
		sent += len(pending)
		_, _ = w.Write(pending)
	}
}

func (f *floor) publish(topic, data string, _ bool) error {
	f.mu.Lock()
	t := f.topics[topic]
	if t == nil {
		f.mu.Unlock()
		return nil
	}
	t.bytes = append(t.bytes, "data: "+data+"\n\n"...)
	wakes := t.wakes
	if f.hijack && !t.flushing {
		t.flushing = true
		go f.flush(t)
	}
	f.mu.Unlock()
	for _, wake := range wakes {
		select {
		case wake <- struct{}{}:
		default:
		}
	}
	return nil
}

func (f *floor) flush(t *floorTopic) {
	for {
		f.mu.Lock()
		pending, conns := t.bytes[t.sent:], t.conns
		t.sent, t.flushing = len(t.bytes), len(pending) > 0
		f.mu.Unlock()
		if len(pending) == 0 {
			return
		}
		for _, conn := range conns {
			_, _ = conn.Write(pending)
		}
	}
}
