package interop

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
)

const reactMain = `import { QueryClient, QueryClientProvider } from "@tanstack/react-query";
	import { StrictMode } from "react";
	import { createRoot } from "react-dom/client";
	import { Ticket } from "./Ticket";
	const root = createRoot(document.getElementById("root")!), client = new QueryClient();
	const show = (id: string) => root.render(<StrictMode><QueryClientProvider client={client}>{id && <Ticket id={id} />}</QueryClientProvider></StrictMode>);
	Object.assign(window, { show });
	show("1");`

const reactServer = `import { QueryClient, QueryClientProvider } from "@tanstack/react-query";
	import { renderToString } from "react-dom/server";
	import { Ticket } from "./Ticket";
	console.log(renderToString(<QueryClientProvider client={new QueryClient()}><Ticket id="1" /></QueryClientProvider>));`

// newViteProject writes the manual's application into a folder, with this repository's module and the tests' other packages.
func newViteProject(t *testing.T, backend string) (dir string) {
	const manual = "../docs/react.md"
	dir = t.TempDir()
	check(t, os.CopyFS(filepath.Join(dir, "node_modules/@mercure/mercure"), os.DirFS("../web")))
	for _, name := range []string{"react", "react-dom", "@tanstack", "@types"} {
		check(t, os.Symlink(must(filepath.Abs("node_modules/"+name)), filepath.Join(dir, "node_modules", name)))
	}
	for name, text := range map[string]string{
		"package.json":   `{"type": "module"}`,
		"tsconfig.json":  `{"compilerOptions": {"strict": true, "noEmit": true, "jsx": "react-jsx", "module": "preserve", "types": []}}`,
		"index.html":     `<!doctype html><link rel="icon" href="data:,"><div id="root"></div><script type="module" src="/main.tsx"></script>`,
		"vite.config.js": strings.ReplaceAll(testkit.CodeBlocks(manual, "js")[0], "localhost:8080", backend),
		"Ticket.tsx":     testkit.CodeBlocks(manual, "tsx")[0],
		"main.tsx":       reactMain,
		"server.tsx":     reactServer,
	} {
		check(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
	}
	return dir
}

func npmProgram(t *testing.T, dir, name string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(t.Context(), must(filepath.Abs("node_modules/.bin/"+name)), args...)
	cmd.Dir = dir
	return cmd
}

func TestTheManualsReactApplication(t *testing.T) {
	t.Parallel()
	needModules(t)
	var (
		a       *app
		version atomic.Int32
	)
	// Without heartbeats, only the recipe for Vite can tell the page that its stream has died.
	a = newApp(t, shared(mercure.Retention{}), mercure.WithPresence(), mercure.WithHeartbeat(0), mercure.WithAuthorizer(func(*http.Request) (mercure.Grant, error) {
		return mercure.Grant{Subject: "ann", Payload: map[string]string{"name": "Ann"}, Subscribe: []mercure.Selector{a.hub().PresencePrefixSelector("/tickets/")}}, nil
	}))
	firstRead, release := make(chan struct{}, 1), make(chan struct{})
	a.mux.HandleFunc("/api/tickets/{id}", func(w http.ResponseWriter, r *http.Request) {
		read := version.Load()
		if read == 0 {
			select {
			case firstRead <- struct{}{}:
			default:
			}
			<-release
		}
		_ = json.NewEncoder(w).Encode(map[string]string{"title": fmt.Sprint(r.PathValue("id"), ".", read)})
	})
	change := func(id string) {
		version.Add(1)
		a.say("/tickets/"+id, "")
	}

	dir := newViteProject(t, a.link.Addr)
	render := exec.CommandContext(t.Context(), "node", "dist/server.js")
	render.Dir = dir
	var out []byte
	for _, cmd := range []*exec.Cmd{npmProgram(t, dir, "tsc"), npmProgram(t, dir, "vite", "build"), npmProgram(t, dir, "vite", "build", "--ssr", "server.tsx"), render} {
		var err error
		if out, err = cmd.CombinedOutput(); err != nil {
			t.Fatalf("%s: %v\n%s", cmd, err, out)
		}
	}
	if want := `<main data-state="closed"><h1></h1><p></p><p></p></main>` + "\n"; string(out) != want {
		t.Errorf("the server rendered %s", out)
	}

	address := testkit.FreeAddr()
	testkit.StartGroup(t, npmProgram(t, dir, "vite", "--host", "127.0.0.1", "--port", port(address), "--strictPort"))
	testkit.AwaitPort(t, address)
	p := openPage(t, browser(t), "http://"+address)
	const shown = `[document.querySelector("main").dataset.state, ...[...document.querySelectorAll("h1, p")].map(e => e.textContent)]`
	<-firstRead
	change("1") // while a fetch that has read the old title is under way
	close(release)
	p.await(shown, "open,1.1,Ann,")
	publish(t, a.hub(), mercure.Update{Topic: "/tickets/1/typing", Data: "Bob", Ephemeral: true})
	p.await(shown, "open,1.1,Ann,Bob is typing")
	a.cut(func() { change("1") })
	p.await(shown, "open,1.2,Ann,Bob is typing")

	must(p.eval(`show("2")`))
	p.await(shown, "open,2.2,Ann,Bob is typing")
	change("2")
	p.await(shown, "open,2.3,Ann,Bob is typing")
	a.awaitStreams(1)
	must(p.eval(`show("")`))
	a.awaitStreams(0)
}

func TestTheManualsWatchAndPresence(t *testing.T) {
	a, b := newApp(t, mercure.WithPresence()), browser(t)
	var version atomic.Int32
	a.mux.HandleFunc("/api/tickets", func(w http.ResponseWriter, _ *http.Request) { _, _ = fmt.Fprint(w, version.Load()) })
	a.mux.HandleFunc("/manual/{page}", func(w http.ResponseWriter, r *http.Request) {
		_ = a.hub().SetCookie(w, r, mercure.Grant{Subject: "ann", Payload: map[string]string{"name": "Ann"}, Subscribe: []mercure.Selector{a.hub().PresenceSelector("/rooms/1")}})
		script := testkit.CodeBlocks("../docs/"+r.PathValue("page")+".md", javaScript)[0]
		_, _ = io.WriteString(w, `<!doctype html><script>show = value => window.shown = value</script><script type="module">`+script+`</script>`)
	})
	openPage(t, b, a.server.URL+"/manual/presence").await("window.shown", "Ann")
	p := openPage(t, b, a.server.URL+"/manual/live-regions")
	p.await("window.shown", "0")
	version.Add(1)
	a.say("/tickets/1", "")
	p.await("window.shown", "1")
}
