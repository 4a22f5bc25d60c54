// Command bench measures the hub beside its peers and the floor, on loopback,
// and prints a table. It needs Linux and a limit of over 10,000 open files.
//
//	GOTOOLCHAIN=go1.27.3 go -C bench run .
//
// With -scaling it measures fleets of 1, 2, 8 and 16 nodes and idle fleets instead.
// To measure one fleet once, with a CPU profile of one of its nodes:
//
//	GOTOOLCHAIN=go1.27.3 go -C bench run . -workloads 'fleet on Redis' -servers 'this hub' -rounds 1 -profile /tmp/node.pprof
package main

import (
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"regexp"
	"slices"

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
	scaling := flag.Bool("scaling", false, "measure fleets of several sizes and idle fleets, instead of the standard workloads")
	profile := flag.String("profile", "", "write a CPU profile of one node of the last fleet that publishes to this file")
	flag.Parse()

	list := load.Workloads
	if *scaling {
		list = slices.Concat(load.FleetSizes, load.IdleFleets)
	}
	all, failures := results{}, 0
	for round := range *rounds {
		for _, w := range list {
			for _, name := range w.Servers {
				if !workloads.MatchString(w.Name) || !servers.MatchString(name) {
					continue
				}
				fmt.Fprintf(os.Stderr, "round %d of %d: %s, %s: ", round+1, *rounds, w.Name, name)
				figures, err := w.Run(load.Options{Server: name, Profile: *profile})
				switch {
				case errors.Is(err, load.ErrMissing):
					log.Print("skipped, as ", err)
				case errors.Is(err, load.ErrRate):
					log.Print("failed, as ", err)
					failures++
					all.fail(w, name)
				case err != nil:
					log.Fatal(err)
				default:
					log.Printf("%.3g", figures)
					all.add(w, name, figures)
				}
			}
		}
	}
	if *scaling {
		fmt.Print(all.tableByServer(load.FleetSizes), "\n", all.tableByServer(load.IdleFleets))
	} else {
		fmt.Print(all.table(), "\n", all.bars())
	}
	if *chart != "" {
		if err := os.WriteFile(*chart, []byte(all.chart()), 0o644); err != nil {
			log.Fatal(err)
		}
	}
	if failures > 0 {
		log.Fatalf("%d of the runs did not keep the rate", failures)
	}
}
