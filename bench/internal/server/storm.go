package server

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"runtime"
	"strconv"
	"sync"
	"time"

	"github.com/centrifugal/centrifuge"

	"github.com/mercure/mercure"
)

const stormTopics, stormUpdates = 5000, 20

// A stormNode is a node on a shared store.
type stormNode struct {
	// publish returns what a subscriber would resume from.
	publish func(topic, data string) (string, error)
	// resume returns the data of a topic's next n updates.
	resume func(topic, after string, n int) ([]string, error)
	close  func()
}

// serveStorm fills the store that the request names through one node. It gives the
// seconds from before another starts until a subscriber to each topic has caught up.
func serveStorm(name string) http.HandlerFunc {
	start := startHubNode
	if name == Centrifuge {
		start = startCentrifugeNode
	}
	return func(w http.ResponseWriter, r *http.Request) {
		took, err := storm(func() (stormNode, error) { return start(r.Context(), r.FormValue("store")) })
		if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		_, _ = fmt.Fprint(w, took.Seconds())
	}
}

func storm(start func() (stormNode, error)) (time.Duration, error) {
	old, err := start()
	if err != nil {
		return 0, err
	}
	firsts := make([]string, stormTopics)
	for number := int64(0); number < stormUpdates && err == nil; number++ {
		err = eachTopic(func(i int, topic string) error {
			id, err := old.publish(topic, Payload(number, int64(i)))
			if number == 0 {
				firsts[i] = id
			}
			return err
		})
	}
	old.close()
	if err != nil {
		return 0, err
	}
	runtime.GC()

	began := time.Now()
	node, err := start()
	if err != nil {
		return 0, err
	}
	defer node.close()
	got := make([][]string, stormTopics)
	err = eachTopic(func(i int, topic string) (err error) {
		got[i], err = node.resume(topic, firsts[i], stormUpdates-1)
		return err
	})
	took := time.Since(began)
	for i, all := range got {
		for n := 1; n < stormUpdates && err == nil; n++ {
			if len(all) != stormUpdates-1 || all[n-1] != Payload(int64(n), int64(i)) {
				err = fmt.Errorf("subscriber %d did not get its update %d", i, n)
			}
		}
	}
	return took, err
}

// eachTopic does something for all topics at once.
func eachTopic(do func(i int, topic string) error) error {
	var wg sync.WaitGroup
	errs := make([]error, stormTopics)
	for i := range stormTopics {
		wg.Go(func() { errs[i] = do(i, "https://example.com/users/"+strconv.Itoa(i)) })
	}
	wg.Wait()
	return errors.Join(errs...)
}

func startHubNode(ctx context.Context, where string) (stormNode, error) {
	store, closeStore, err := openStore(ctx, where)
	if err != nil {
		return stormNode{}, err
	}
	hub, err := mercure.New(mercure.WithStore(store))
	return stormNode{
		publish: func(topic, data string) (string, error) {
			return hub.Publish(ctx, mercure.Update{Topic: topic, Data: data})
		},
		resume: func(topic, after string, n int) (all []string, _ error) {
			sub, err := hub.Subscribe(ctx, mercure.Filter{Topics: []mercure.Selector{mercure.Exact(topic)}, After: after})
			if err != nil {
				return nil, err
			}
			defer sub.Close()
			for u, err := range sub.Updates() {
				all = append(all, u.Data)
				if err != nil || len(all) == n {
					return all, err
				}
			}
			return all, nil
		},
		close: func() { _ = hub.Close(); closeStore() },
	}, err
}

func startCentrifugeNode(ctx context.Context, where string) (stormNode, error) {
	node, err := centrifuge.New(centrifuge.Config{})
	if err != nil {
		return stormNode{}, err
	}
	shard, err := useRedisBroker(node, where)
	if err != nil {
		return stormNode{}, err
	}
	return stormNode{
		publish: func(topic, data string) (string, error) {
			at, err := node.Publish(topic, []byte(data), centrifuge.WithHistory(stormUpdates, time.Hour))
			return at.Epoch, err // and the first offset is 1
		},
		resume: func(topic, epoch string, n int) (all []string, _ error) {
			history, err := node.History(topic, centrifuge.WithSince(&centrifuge.StreamPosition{Offset: 1, Epoch: epoch}), centrifuge.WithLimit(n))
			for _, p := range history.Publications {
				all = append(all, string(p.Data))
			}
			return all, err
		},
		close: func() { _ = node.Shutdown(ctx); shard.Close() },
	}, node.Run()
}
