package main

import (
	"net/http"
	"os/exec"
	"testing"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
)

func TestTwoNodes(t *testing.T) {
	store, program := "redis://"+testkit.Redis(t).Start().Addr, testkit.Build(t, ".")
	node := func() testkit.Client {
		return testkit.Client{T: t, HTTP: http.DefaultClient, URL: testkit.StartServer(t, exec.Command(program, "-store", store))}
	}
	a, b := node(), node()
	stream := b.Listen(mercure.Path + "?topic=news")
	a.Do("POST", "/say", "text=hello").Expect(t, 200, "urn:")
	stream.Expect("hello")
	b.Do("GET", "/health", "").Expect(t, 200, "ok")
}
