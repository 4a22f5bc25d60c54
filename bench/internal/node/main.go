// Command node is the "serve" command of the benchmark without the load generator.
// The benchmark builds it against an earlier release of the hub.
package main

import (
	"log"
	"os"

	"github.com/mercure/mercure/bench/internal/server"
)

func main() {
	a := os.Args
	if len(a) != 7 || a[1] != "serve" {
		log.Fatal("usage: node serve name store address tls-address certificate")
	}
	if err := server.Run(a[2], a[3], a[4], a[5], a[6]); err != nil {
		log.Fatal(err)
	}
}
