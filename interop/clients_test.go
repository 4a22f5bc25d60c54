package interop

import (
	"encoding/json"
	"net/http"
	"os"
	"os/exec"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/encrypt"
	"github.com/mercure/mercure/internal/testkit"
)

func TestSymfony(t *testing.T) {
	if _, err := os.Stat("/usr/share/php/Symfony/Component/Mercure"); err != nil {
		testkit.Missing(t, "php-symfony-mercure")
	}
	onBothPaths(t, func(t *testing.T, detached bool) {
		for _, protocol := range []mercure.Protocol{mercure.Draft05, mercure.Draft07} {
			server := serve(t, newHub(t, detached, mercure.WithProtocol(protocol), mercure.WithHeartbeat(time.Millisecond)))
			got := run(t, "php", "symfony.php", server.URL+mercure.Path, testkit.Sign(`{"mercure":{"publish":["*"],"subscribe":["/alternate"]}}`))
			if want := `["urn:own","book","two\nlines é"]` + "\n" + `["urn:last","message","live"]`; got != want {
				t.Errorf("%v: got\n%s\nwant\n%s", protocol, got, want)
			}
		}
	})
}

func TestPythonReadsEachEventAtOnce(t *testing.T) {
	const python = "/usr/bin/python3" // the one that has Debian's packages
	if exec.Command(python, "-c", "import requests, tornado").Run() != nil {
		testkit.Missing(t, "python3-requests or python3-tornado")
	}
	onBothPaths(t, func(t *testing.T, detached bool) {
		for _, library := range []string{"requests", "tornado"} {
			server := serve(t, newHub(t, detached, mercure.WithHeartbeat(0)))
			if got := run(t, python, "clients.py", library, server.URL, testkit.Sign(`{"mercure":{"publish":["*"]}}`)); got != "0\n1\n2\n3" {
				t.Errorf("%s got %q", library, got)
			}
		}
	})
}

func TestNpmEventSourceResumes(t *testing.T) {
	onBothPaths(t, func(t *testing.T, detached bool) {
		hub := newHub(t, detached, mercure.WithProtocol(mercure.Draft07))
		publish(t, hub, mercure.Update{Topic: "a", Data: "1", Private: true, Retry: time.Millisecond})
		var requests atomic.Int64
		server := serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if requests.Add(1) == 2 {
				publish(t, hub, mercure.Update{Topic: "a", Data: "while away", Private: true})
				publish(t, hub, mercure.Update{Topic: "a", Data: "end"})
			}
			hub.ServeHTTP(w, r)
		}))
		go func() {
			for hub.Stats().Delivered == 0 && t.Context().Err() == nil {
				time.Sleep(time.Millisecond)
			}
			_ = hub.Revoke(t.Context(), "ann")
		}()
		token := testkit.Sign(`{"sub":"ann","https://mercure.rocks/":{"subscribe":["a"]}}`)
		if got := run(t, "node", "eventsource.js", server.URL+"?topic=a&lastEventID=earliest&authorization="+token); got != "1\nwhile away\nend" {
			t.Errorf("got %q", got)
		}
	})
}

func TestJose(t *testing.T) {
	hub := newHub(t, false, mercure.WithProtocol(mercure.Draft08), mercure.WithAudience("hub"))
	keys := must(encrypt.NewKeyring(encrypt.Key{ID: "1", Secret: testkit.Secret}))
	token := must(hub.Token(mercure.Grant{Subject: "ann", Subscribe: []mercure.Selector{mercure.Exact("a")}}))
	client := func(h http.Handler) testkit.Client {
		server := serve(t, h)
		return testkit.Client{T: t, HTTP: server.Client(), URL: server.URL}
	}
	set := client(keys.Handler(hub, "a")).Do("GET", "", "", testkit.Bearer(token)).Body

	var out struct {
		Decrypted, Subject string
		Sealed, Tokens     map[string]string // by key
	}
	check(t, json.Unmarshal([]byte(run(t, "node", "jose.js", set, must(keys.Encrypt("from Go é")), token, string(testkit.Secret))), &out))
	if out.Decrypted != "from Go é" || out.Subject != "ann" || len(out.Sealed) != 3 || len(out.Tokens) != 6 {
		t.Errorf("jose says %+v", out)
	}
	for set, sealed := range out.Sealed {
		if got, err := must(encrypt.ParseKeySet([]byte(set))).Decrypt(sealed); got != "from jose é" {
			t.Errorf("with %.60s: %q, %v", set, got, err)
		}
	}
	for key, token := range out.Tokens {
		client(newHub(t, false, mercure.WithKeys(mercure.Key{Material: []byte(key)}))).Do("POST", "", "topic=a", testkit.Bearer(token)).Expect(t, 200, "urn:")
	}
}
