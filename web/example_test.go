package web_test

import (
	"context"
	"fmt"
	"html/template"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/web"
)

// The page's <main> is a live region. After each update on the ticket's topic, the browser fetches
// the page again, and swaps in the new <main>.
func ExampleSource_liveRegion() {
	hub, err := mercure.New(mercure.WithAnonymous())
	if err != nil {
		log.Fatal(err)
	}
	defer hub.Close()
	page := template.Must(template.New("ticket").Parse(`<script type="module" src="/mercure.js"></script>
<main>
  {{.Live}}
  <p>Status: {{.Status}}</p>
</main>
`))
	status := "open" // in a real application, a row in the database

	mux := http.NewServeMux()
	mux.Handle(mercure.Path, hub)
	mux.Handle("/mercure.js", web.Handler())
	mux.HandleFunc("GET /tickets/7", func(w http.ResponseWriter, _ *http.Request) {
		live, err := web.Source{
			Topics:  []mercure.Selector{mercure.Exact("/tickets/7")},
			Refresh: "main",
			Refetch: true,
		}.HTML(hub)
		if err != nil {
			http.Error(w, "the page is not available", http.StatusInternalServerError)
			return
		}
		// Read the data after calling HTML, so that the page misses no change.
		_ = page.Execute(w, map[string]any{"Live": live, "Status": status})
	})

	// Change the ticket, and publish on its topic. The update needs no data.
	status = "closed"
	if _, err := hub.Publish(context.Background(), mercure.Update{Topic: "/tickets/7"}); err != nil {
		log.Fatal(err)
	}

	// Each browser that shows the ticket now makes this request.
	w := httptest.NewRecorder()
	mux.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/tickets/7", nil))
	fmt.Print(strings.Replace(w.Body.String(), hub.Cursor(), "CURSOR", 1)) // the cursor differs in each run
	// Output:
	// <script type="module" src="/mercure.js"></script>
	// <main>
	//   <mercure-source src="/.well-known/mercure?Last-Event-ID=CURSOR&amp;topic=%2Ftickets%2F7" refresh="main" refetch></mercure-source>
	//   <p>Status: closed</p>
	// </main>
}
