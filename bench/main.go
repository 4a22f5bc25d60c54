// Command bench measures the hub beside its peers and the floor, on loopback,
// and prints a table. It needs Linux and a limit of over 10,000 open files.
//
//	GOTOOLCHAIN=go1.27.3 go -C bench run .
package main

import (
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"regexp"

	"github.com/mercure/mercure/bench/internal/load"
	"github.com/mercure/mercure/bench/internal/server"
)

func main() {
	log.SetFlags(0)
	if a := os.Args; len(a) == 7 && a[1] == "serve" {
		if err := server.Run(a[2], a[3], a[4], a[5], a[6]); err != nil {
			log.Fatal(err)
		}
		return
	}
	workloads, servers := regexp.MustCompile(""), regexp.MustCompile("")
	flag.TextVar(workloads, "workloads", workloads, "a regexp for the workloads to run")
	flag.TextVar(servers, "servers", servers, "a regexp for the servers to run")
	rounds := flag.Int("rounds", 3, "how many runs each figure is the median of")
	chart := flag.String("chart", "", "write an SVG chart to this file")
	flag.Parse()

	all := results{}
	for round := range *rounds {
		for _, w := range load.Workloads {
			for _, name := range w.Servers {
				if !workloads.MatchString(w.Name) || !servers.MatchString(name) {
					continue
				}
				fmt.Fprintf(os.Stderr, "round %d of %d: %s, %s: ", round+1, *rounds, w.Name, name)
				figures, err := measure(w, name)
				if errors.Is(err, load.ErrMissing) {
					log.Print("skipped, as ", err)
					continue
				} else if err != nil {
					log.Fatal(err)
				}
				log.Printf("%.3g", figures)
				all.add(w, name, figures)
			}
		}
	}
	fmt.Print(all.table(), "\n", all.bars())
	if *chart != "" {
		if err := os.WriteFile(*chart, []byte(all.chart()), 0o644); err != nil {
			log.Fatal(err)
		}
	}
}

func measure(w load.Workload, name string) ([]float64, error) {
	p, err := load.Start(name, w.Name == "durable")
	if err != nil {
		return nil, err
	}
	defer p.Stop()
	return w.Run(p)
}
