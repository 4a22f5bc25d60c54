package main

import (
	"net/http"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
)

func TestScrape(t *testing.T) {
	url := testkit.StartServer(t, exec.Command(testkit.Build(t, ".")))
	c := testkit.Client{T: t, HTTP: http.DefaultClient, URL: strings.TrimSuffix(url, "/metrics")}
	c.Listen(mercure.Path + "?topic=a")
	if body := c.Do("GET", "/metrics", "").Body; !regexp.MustCompile(`(?m)^mercure_streams\{.*\} 1$`).MatchString(body) {
		t.Errorf("the open stream is not in\n%s", body)
	}
}
