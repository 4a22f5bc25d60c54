package otelmercure_test

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"
	"go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
	"github.com/mercure/mercure/otelmercure"
)

func Example() {
	spans := tracetest.NewSpanRecorder() // in production, an exporter
	provider := trace.NewTracerProvider(trace.WithSpanProcessor(spans))
	hub, _ := mercure.New(mercure.WithObserver(otelmercure.Observer(otelmercure.WithTracerProvider(provider))))
	defer hub.Close()

	_, _ = hub.Publish(context.Background(), mercure.Update{Topic: "/books/1"})
	fmt.Println(spans.Ended()[0].Name())
	// Output: mercure publish
}

func collect(t *testing.T, reader metric.Reader) (text string) {
	var all metricdata.ResourceMetrics
	testkit.Check(t, reader.Collect(t.Context(), &all))
	for _, m := range all.ScopeMetrics[0].Metrics {
		switch data := m.Data.(type) {
		case metricdata.Sum[int64]:
			for _, p := range data.DataPoints {
				text += fmt.Sprintln(m.Name, p.Attributes.Encoded(attribute.DefaultEncoder()), p.Value)
			}
		case metricdata.Histogram[float64]:
			for _, p := range data.DataPoints {
				text += fmt.Sprintln(m.Name, p.Attributes.Encoded(attribute.DefaultEncoder()), p.Count)
			}
		}
	}
	return text
}

func TestMetricsAndSpans(t *testing.T) {
	reader, spans := metric.NewManualReader(), tracetest.NewSpanRecorder()
	tracers := trace.NewTracerProvider(trace.WithSpanProcessor(spans))
	hub := testkit.Must(mercure.New(mercure.WithAnonymous(), mercure.WithObserver(otelmercure.Observer(
		otelmercure.WithMeterProvider(metric.NewMeterProvider(metric.WithReader(reader))), otelmercure.WithTracerProvider(tracers), otelmercure.WithName("h")))))
	server := httptest.NewServer(hub)
	defer server.Close()
	defer hub.Close()
	c := testkit.Client{T: t, HTTP: server.Client(), URL: server.URL}

	stream := c.Listen("?topic=secret-topic&lastEventID=unknown")
	ctx, parent := tracers.Tracer("app").Start(t.Context(), "request")
	testkit.Must(hub.Publish(ctx, mercure.Update{Topic: "secret-topic", Data: "1"}))
	_, _ = hub.Publish(ctx, mercure.Update{Topic: mercure.Path + "/secret-topic"})
	stream.Expect("1")
	c.Do(http.MethodPost, "", "topic=a")

	got := collect(t, reader)
	for _, want := range []string{
		"streams mercure.hub=h 1", "published mercure.hub=h 1", "delivered mercure.hub=h 1", "gaps mercure.hub=h 1", "delivery.lag mercure.hub=h 1",
		"refusals mercure.hub=h,reason=no_credentials 1", "store.duration error=false,mercure.hub=h,operation=append 1",
	} {
		if !strings.Contains(got, "mercure."+want+"\n") {
			t.Errorf("%q is not among\n%s", want, got)
		}
	}
	ended := spans.Ended()
	if len(ended) != 2 || ended[0].Parent().SpanID() != parent.SpanContext().SpanID() || ended[1].Status().Code != codes.Error {
		t.Fatalf("the spans are %v", ended)
	}
	if all := got + fmt.Sprint(ended[0].Attributes(), ended[1].Status()); strings.Contains(all, "secret-topic") {
		t.Errorf("a topic is in %s", all)
	}
	_ = hub.Close()
	if strings.Contains(collect(t, reader), "mercure.streams") {
		t.Error("a closed hub is still observed")
	}
}
