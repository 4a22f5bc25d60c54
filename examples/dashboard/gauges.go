package main

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"time"

	"github.com/mercure/mercure"
)

// feedGauges sets 20 gauges, 50 times a second.
func feedGauges(ctx context.Context, hub *mercure.Hub) error {
	updates := make([]mercure.Update, 20)
	return every(ctx, 20*time.Millisecond, func(tick int) error {
		for i := range updates {
			name := fmt.Sprintf("node-%02d", i+1)
			load := 50 + 42*math.Sin(float64(tick)/float64(90+13*i)+float64(i*i)) + 4*rand.Float64()
			updates[i] = mercure.Update{
				Topic: "/gauges/" + name, Type: "gauge", Retain: true,
				Data: fmt.Sprintf(`{"name":%q,"load":%.0f,"tick":%d}`, name, load, tick),
			}
		}
		_, err := hub.PublishAll(ctx, updates...)
		return err
	})
}

// runJobs reports the progress of one job after another.
func runJobs(ctx context.Context, hub *mercure.Hub) error {
	const steps = 120 // the last 20 are a rest
	return every(ctx, 200*time.Millisecond, func(n int) error {
		percent := n % steps
		if percent > 100 {
			return nil
		}
		_, err := hub.Publish(ctx, mercure.Update{
			Topic: "/jobs/export", Type: "job", Retain: true, Data: fmt.Sprintf(`{"run":%d,"percent":%d}`, n/steps+1, percent),
		})
		return err
	})
}
