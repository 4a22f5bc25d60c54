// Command prometheus serves a hub, and its metrics at /metrics. It is a module of
// its own, so that Prometheus stays out of applications' go.mod.
//
//	go -C examples/prometheus run .
package main

import (
	"fmt"
	"log"
	"net"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus/promhttp"
	"go.opentelemetry.io/otel/exporters/prometheus"
	"go.opentelemetry.io/otel/sdk/metric"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/otelmercure"
)

func main() {
	exporter, err := prometheus.New()
	if err != nil {
		log.Fatal(err)
	}
	meters := metric.NewMeterProvider(metric.WithReader(exporter))
	hub, err := mercure.New(mercure.WithAnonymous(), mercure.WithObserver(otelmercure.Observer(otelmercure.WithMeterProvider(meters))))
	if err != nil {
		log.Fatal(err)
	}
	mux := http.NewServeMux()
	mux.Handle(mercure.Path, hub)
	mux.Handle("/metrics", promhttp.Handler())

	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("Metrics at http://%s/metrics\n", listener.Addr())
	log.Fatal((&http.Server{Handler: mux, ReadHeaderTimeout: 10 * time.Second, ConnContext: mercure.ConnContext}).Serve(listener))
}
