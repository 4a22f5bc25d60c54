// Package otelmercure reports a hub's metrics and traces to OpenTelemetry. It never uses a
// topic, a subject or other user input as an attribute. The metrics are:
//
//	mercure.streams          open streams
//	mercure.published        updates accepted
//	mercure.delivered        updates sent to subscribers
//	mercure.gaps             times that a subscriber may have missed updates
//	mercure.values.evicted   current values evicted
//	mercure.refusals         requests refused, by reason
//	mercure.delivery.lag     seconds from an update's arrival at the node until it is written
//	mercure.store.duration   seconds per store call, by operation and outcome
//
// Publishing an update creates a span named "mercure publish".
package otelmercure

import (
	"context"
	"errors"
	"time"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/mercure/mercure"
)

const scope = "github.com/mercure/mercure/otelmercure"

// An Option configures [Observer].
type Option func(*config)

type config struct {
	meters  metric.MeterProvider
	tracers trace.TracerProvider
	name    []attribute.KeyValue
}

// WithMeterProvider sets where metrics go. The default is the global provider.
func WithMeterProvider(p metric.MeterProvider) Option { return func(c *config) { c.meters = p } }

// WithTracerProvider sets where spans go. The default is the global provider.
func WithTracerProvider(p trace.TracerProvider) Option { return func(c *config) { c.tracers = p } }

// WithName adds the attribute "mercure.hub", to distinguish several hubs in one process. By
// default there is no such attribute.
func WithName(name string) Option {
	return func(c *config) { c.name = []attribute.KeyValue{attribute.String("mercure.hub", name)} }
}

// Observer returns an observer to pass to [mercure.WithObserver]. If an instrument cannot
// be created, the error goes to OpenTelemetry's error handler.
func Observer(options ...Option) mercure.Observer {
	c := config{meters: otel.GetMeterProvider(), tracers: otel.GetTracerProvider()}
	for _, option := range options {
		option(&c)
	}
	meter, tracer := c.meters.Meter(scope), c.tracers.Tracer(scope)
	seconds := func(name, description string) metric.Float64Histogram {
		h, err := meter.Float64Histogram(name, metric.WithUnit("s"), metric.WithDescription(description),
			metric.WithExplicitBucketBoundaries(0.0001, 0.00025, 0.001, 0.0025, 0.01, 0.025, 0.1, 0.25, 1, 2.5, 10))
		handleError(err)
		return h
	}
	lag := seconds("mercure.delivery.lag", "Time from an update reaching this node to its write to a subscriber.")
	store := seconds("mercure.store.duration", "Duration of calls to the store.")
	lagOptions := []metric.RecordOption{c.attributesOption()}

	return mercure.Observer{
		Start: func(stats func() mercure.Stats) func() { return c.observe(meter, stats) },
		Publish: func(ctx context.Context) func(string, error) {
			_, span := tracer.Start(ctx, "mercure publish", trace.WithSpanKind(trace.SpanKindProducer), trace.WithAttributes(c.name...))
			return func(_ string, err error) {
				if err != nil {
					span.SetStatus(codes.Error, describe(err))
				}
				span.End()
			}
		},
		Store: func(operation string, took time.Duration, err error) {
			store.Record(context.Background(), took.Seconds(), c.attributesOption(attribute.String("operation", operation), attribute.Bool("error", err != nil)))
		},
		Deliver: func(_ int, delay time.Duration) { lag.Record(context.Background(), delay.Seconds(), lagOptions...) },
	}
}

// describe returns a span's status text. It leaves out the error's own text, which may quote a topic.
func describe(err error) string {
	for _, kind := range []error{mercure.ErrInvalid, mercure.ErrTooLarge, mercure.ErrForbidden, mercure.ErrUnavailable, mercure.ErrClosed} {
		if errors.Is(err, kind) {
			return kind.Error()
		}
	}
	return "cancelled"
}

func handleError(err error) {
	if err != nil {
		otel.Handle(err)
	}
}

func (c config) attributesOption(attributes ...attribute.KeyValue) metric.MeasurementOption {
	return metric.WithAttributes(append(attributes, c.name...)...)
}

// observe reads the hub's counters when metrics are collected, so they cost
// nothing in between.
func (c config) observe(meter metric.Meter, stats func() mercure.Stats) (stop func()) {
	counter := func(name, unit, description string) metric.Int64ObservableCounter {
		counter, err := meter.Int64ObservableCounter(name, metric.WithUnit(unit), metric.WithDescription(description))
		handleError(err)
		return counter
	}
	streams, err := meter.Int64ObservableUpDownCounter("mercure.streams", metric.WithUnit("{stream}"), metric.WithDescription("Open streams."))
	handleError(err)
	published := counter("mercure.published", "{update}", "Updates accepted by this node.")
	delivered := counter("mercure.delivered", "{update}", "Updates handed to subscribers.")
	gaps := counter("mercure.gaps", "{gap}", "Times that a subscriber may have missed updates.")
	evicted := counter("mercure.values.evicted", "{value}", "Current values pushed out by the store's allowance.")
	refusals := counter("mercure.refusals", "{request}", "Requests refused.")

	registration, err := meter.RegisterCallback(func(_ context.Context, o metric.Observer) error {
		s := stats()
		o.ObserveInt64(streams, int64(s.Streams), c.attributesOption())
		o.ObserveInt64(published, int64(s.Published), c.attributesOption())
		o.ObserveInt64(delivered, int64(s.Delivered), c.attributesOption())
		o.ObserveInt64(gaps, int64(s.Gaps), c.attributesOption())
		o.ObserveInt64(evicted, int64(s.Evicted), c.attributesOption())
		for reason, n := range s.Refusals {
			o.ObserveInt64(refusals, int64(n), c.attributesOption(attribute.String("reason", reason)))
		}
		return nil
	}, streams, published, delivered, gaps, evicted, refusals)
	handleError(err)
	if err != nil {
		return nil
	}
	return func() { handleError(registration.Unregister()) }
}
