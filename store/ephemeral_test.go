package store_test

import (
	"slices"
	"testing"

	"github.com/mercure/mercure"
)

func TestEphemeralUpdatesReachAnotherNodeAndLeaveTheHistoryAlone(t *testing.T) {
	eachDurableStore(t, func(t *testing.T, location string) {
		a, b := openPair(t, location, mercure.Retention{Count: 5})
		writer, reader := newHub(t, a), newHub(t, b)
		start, live := reader.Cursor(), subscribe(t, reader)
		typing := mercure.Update{Topic: "a", Data: "typing", Ephemeral: true}
		publishRetrying(t, writer, "first")
		id := must(writer.Publish(t.Context(), typing))
		publishRetrying(t, writer, "second")
		expect(t, receive(t, live, 3), "first typing second")

		for range 10 {
			must(writer.PublishAll(t.Context(), slices.Repeat([]mercure.Update{typing}, 100)...))
		}
		publishRetrying(t, writer, "third")
		for _, hub := range []*mercure.Hub{writer, reader, newHub(t, b)} {
			expect(t, replay(t, hub, start), "first second third")
			expect(t, replay(t, hub, id), "second third")
		}
	})
}
