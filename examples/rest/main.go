// Command rest is an ordinary REST API for notes, made live by one middleware.
//
//	go run ./examples/rest
package main

import (
	"crypto/sha256"
	"flag"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/prep"
)

func main() {
	addr := flag.String("addr", "127.0.0.1:0", "where to listen")
	flag.Parse()
	hub, err := mercure.New()
	if err != nil {
		log.Fatal(err)
	}
	listener, err := net.Listen("tcp", *addr)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf(`Notes at http://%[1]s
  curl -N -H 'Accept-Events: "prep"; accept=("message/rfc822"; delta="text/plain")' http://%[1]s/notes/1
  curl -X PUT -d 'Buy more milk' http://%[1]s/notes/1
  curl -X DELETE http://%[1]s/notes/1
`, listener.Addr())

	notes := &notes{texts: map[string][]byte{"1": []byte("Buy milk")}}
	mux := http.NewServeMux()
	mux.Handle("/notes/{id}", prep.New(hub).Middleware(notes))
	log.Fatal((&http.Server{Handler: mux, ReadHeaderTimeout: 10 * time.Second, ConnContext: mercure.ConnContext}).Serve(listener))
}

type notes struct {
	mu    sync.Mutex
	texts map[string][]byte
}

func (n *notes) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, 1000))
	if err != nil {
		http.Error(w, "a note has at most 1000 bytes", http.StatusRequestEntityTooLarge)
		return
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	id := r.PathValue("id")
	text, exists := n.texts[id]
	switch {
	case r.Method == http.MethodPut:
		n.texts[id] = body
		prep.SetDelta(r, "text/plain", body) // the only line here that knows of listeners
		w.Header().Set("ETag", etag(body))
		w.WriteHeader(http.StatusNoContent)
	case !exists:
		http.NotFound(w, r)
	case r.Method == http.MethodDelete:
		delete(n.texts, id)
		w.WriteHeader(http.StatusNoContent)
	case r.Method == http.MethodGet || r.Method == http.MethodHead:
		w.Header().Set("Content-Type", "text/plain; charset=utf-8")
		w.Header().Set("ETag", etag(text))
		_, _ = w.Write(text)
	default:
		w.Header().Set("Allow", "GET, HEAD, PUT, DELETE")
		w.WriteHeader(http.StatusMethodNotAllowed)
	}
}

func etag(text []byte) string { return fmt.Sprintf(`"%.8x"`, sha256.Sum256(text)) }
