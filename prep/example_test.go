package prep_test

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/prep"
)

func Example() {
	hub, _ := mercure.New()
	defer hub.Close()
	live := prep.New(hub)
	server := httptest.NewServer(live.Middleware(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_, _ = io.WriteString(w, "Title: Dune")
	})))
	defer server.Close()

	req, _ := http.NewRequest(http.MethodGet, server.URL+"/books/1", nil)
	req.Header.Set("Accept-Events", `"prep"`)
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		log.Fatal(err)
	}
	defer resp.Body.Close()

	// A DELETE request to the server would do the same.
	_, _ = live.Notify(context.Background(), prep.Notification{Resource: "/books/1", Method: http.MethodDelete})
	for lines := bufio.NewScanner(resp.Body); lines.Scan(); {
		if line := lines.Text(); strings.HasPrefix(line, "Title") || strings.HasPrefix(line, "Method") {
			fmt.Println(line)
		}
	}
	// Output:
	// Title: Dune
	// Method: DELETE
}
