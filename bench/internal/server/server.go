// Package server has every server that the benchmark measures. Each runs in a
// process of its own, and publishes in that process when a request tells it to.
//
// The package is also compiled against the commit that [ReleaseCommit] names, so it may use
// only the public API of that commit.
package server

import (
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/pprof"
	"os"
	"runtime/debug"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mercure/mercure"
)

// ReleaseCommit is the commit of [Release].
const ReleaseCommit = "de6c777"

// The servers' names.
const (
	Hub         = "this hub"
	Detached    = "this hub, detached"
	Release     = "v0.2.0" // This hub as it was in that release.
	Reference   = "reference"
	Centrifuge  = "Centrifuge"
	GoSSE       = "go-sse"
	Nchan       = "nchan"
	Floor       = "floor"
	FloorHijack = "floor, hijacked"
)

// What the hubs that check tokens are configured with.
const (
	Path     = "/.well-known/mercure"
	Audience = "https://example.com" + Path
	Secret   = "a secret for benchmarks, 32 bytes"
)

// A server streams at Path to whoever asks with "topic" or a matcher.
type server struct {
	http.Handler
	publish func(topic, data string, private bool) error
}

func open(name, store string) (server, error) {
	switch name {
	case Hub, Detached, Release:
		return newHub(name == Detached, store)
	case Reference:
		return newReference(store)
	case Centrifuge:
		return newCentrifuge(store)
	case GoSSE:
		return newGoSSE(), nil
	case Floor, FloorHijack:
		return newFloor(name == FloorHijack), nil
	}
	return server{}, fmt.Errorf("no server is called %q", name)
}

// Payload returns an update of 200 bytes, which is valid JSON and says which it
// is and when it was sent.
func Payload(number, sent int64) string {
	head := `"@` + strconv.FormatInt(number, 10) + "@" + strconv.FormatInt(sent, 10) + "@"
	return head + strings.Repeat("x", 199-len(head)) + `"`
}

// Run serves until standard input closes. store, if not empty, is where history is
// kept: the absolute path of a bbolt file, the address of Redis or a PostgreSQL URL.
// With a certificate it listens for TLS at a second address.
func Run(name, store, addr, tlsAddr, certificate string) error {
	s, err := open(name, store)
	if err != nil {
		return err
	}
	mux := http.NewServeMux()
	mux.Handle(Path, s)
	mux.HandleFunc("/publish", s.servePublish)
	mux.HandleFunc("/schedule", s.serveSchedule)
	mux.HandleFunc("/durable", s.serveDurable)
	mux.HandleFunc("/storm", serveStorm(name))
	mux.HandleFunc("/free", func(http.ResponseWriter, *http.Request) {
		for range 3 { // a stack shrinks by half at each collection
			debug.FreeOSMemory()
		}
	})
	mux.HandleFunc("/debug/pprof/profile", pprof.Profile)
	mux.HandleFunc("/debug/pprof/", pprof.Index)
	if certificate != "" {
		pair, err := tls.LoadX509KeyPair(certificate, certificate)
		if err != nil {
			return err
		}
		listener, err := tls.Listen("tcp", tlsAddr, &tls.Config{Certificates: []tls.Certificate{pair}, NextProtos: []string{"h2"}})
		if err != nil {
			return err
		}
		go func() { _ = http.Serve(listener, mux) }()
	}
	listener, err := net.Listen("tcp", addr)
	if err != nil {
		return err
	}
	plain := &http.Server{Handler: mux}
	if name == Hub || name == Detached || name == Release {
		plain.ConnContext = mercure.ConnContext // as the manual advises
	}
	go func() { _ = plain.Serve(listener) }()
	_, err = io.Copy(io.Discard, os.Stdin)
	return err
}

// servePublish publishes an update for each line, "topic number", back to back.
func (s server) servePublish(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	sent, _ := strconv.ParseInt(r.Header.Get("Sent"), 10, 64)
	for line := range strings.Lines(string(body)) {
		topic, digits, _ := strings.Cut(strings.TrimSpace(line), " ")
		number, _ := strconv.ParseInt(digits, 10, 64)
		if err := s.publish(topic, Payload(number, sent), r.URL.RawQuery == "private"); err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
	}
}

// serveDurable publishes from 64 goroutines for five seconds, and gives the rate.
func (s server) serveDurable(w http.ResponseWriter, _ *http.Request) {
	var (
		wg           sync.WaitGroup
		done, failed atomic.Int64
	)
	start, data := time.Now(), Payload(1, 0)
	for range 64 {
		wg.Go(func() {
			for time.Since(start) < 5*time.Second {
				if done.Add(1); s.publish("https://example.com/books/1", data, false) != nil {
					failed.Add(1)
				}
			}
		})
	}
	if wg.Wait(); failed.Load() > 0 {
		w.WriteHeader(http.StatusInternalServerError)
	}
	_, _ = fmt.Fprint(w, float64(done.Load())/time.Since(start).Seconds())
}
