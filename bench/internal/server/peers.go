package server

import (
	"context"
	"log/slog"
	"net/http"
	"path/filepath"
	"time"

	"github.com/centrifugal/centrifuge"
	reference "github.com/dunglas/mercure"
	"github.com/tmaxmax/go-sse"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/store/boltstore"
)

func newHub(detached bool, where string) (server, error) {
	options := []mercure.Option{mercure.WithSecret([]byte(Secret)), mercure.WithURL(Audience)}
	if detached {
		options = append(options, mercure.WithDetachedStreams())
	}
	switch {
	case filepath.IsAbs(where):
		store, err := boltstore.Open(where)
		if err != nil {
			return server{}, err
		}
		options = append(options, mercure.WithStore(store))
	case where != "":
		store, _, err := openStore(context.Background(), where)
		if err != nil {
			return server{}, err
		}
		options = append(options, mercure.WithStore(store))
	}
	hub, err := mercure.New(options...)
	return server{hub, func(topic, data string, private bool) error {
		_, err := hub.Publish(context.Background(), mercure.Update{Topic: topic, Data: data, Private: private})
		return err
	}}, err
}

// newReference is written from the reference hub's go doc. Its licence keeps its
// source out of this project.
func newReference(file string) (_ server, err error) {
	log, subscribers := slog.New(slog.DiscardHandler), reference.NewSubscriberList(reference.DefaultSubscriberListCacheSize)
	var transport reference.Transport = reference.NewLocalTransport(subscribers)
	if file != "" {
		if transport, err = reference.NewBoltTransport(subscribers, log, file, "updates", reference.BoltDefaultSize, reference.BoltDefaultCleanupFrequency); err != nil {
			return server{}, err
		}
	}
	key := reference.Static{Key: []byte(Secret), Algorithm: "HS256"}
	hub, err := reference.NewHub(context.Background(), reference.WithLogger(log), reference.WithTransport(transport),
		reference.WithResourceIdentifier(Audience), reference.WithIssuers([]reference.Issuer{{Identifier: Audience, Publisher: key, Subscriber: key}}))
	return server{hub, func(topic, data string, private bool) error {
		return hub.Publish(context.Background(), &reference.Update{Topics: []string{topic}, Private: private, Event: reference.Event{Data: data}})
	}}, err
}

type topicKey struct{}

// newCentrifuge returns a Centrifuge node. Given the address of Redis, the node uses it
// as its broker, keeps a history of 20 per topic and enables recovery on subscriptions.
func newCentrifuge(redisAddr string) (server, error) {
	node, err := centrifuge.New(centrifuge.Config{})
	if err != nil {
		return server{}, err
	}
	var (
		subscribing centrifuge.SubscribeOptions
		publishing  []centrifuge.PublishOption
	)
	if redisAddr != "" {
		if _, err := useRedisBroker(node, redisAddr); err != nil {
			return server{}, err
		}
		subscribing.EnableRecovery = true
		publishing = append(publishing, centrifuge.WithHistory(20, time.Hour))
	}
	node.OnConnecting(func(ctx context.Context, _ centrifuge.ConnectEvent) (centrifuge.ConnectReply, error) {
		topic, _ := ctx.Value(topicKey{}).(string)
		return centrifuge.ConnectReply{Credentials: &centrifuge.Credentials{}, Subscriptions: map[string]centrifuge.SubscribeOptions{topic: subscribing}}, nil
	})
	handler := centrifuge.NewSSEHandler(node, centrifuge.SSEConfig{PingPongConfig: centrifuge.PingPongConfig{PingInterval: 25 * time.Second, PongTimeout: -1}}) // our clients only listen
	return server{
		http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			handler.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), topicKey{}, r.URL.Query().Get("topic"))))
		}),
		func(topic, data string, _ bool) error {
			_, err := node.Publish(topic, []byte(data), publishing...)
			return err
		},
	}, node.Run()
}

func newGoSSE() server {
	s := &sse.Server{OnSession: func(w http.ResponseWriter, r *http.Request) ([]string, bool) {
		w.Header().Set("Content-Type", "text/event-stream")
		return []string{r.URL.Query().Get("topic")}, http.NewResponseController(w).Flush() == nil
	}}
	return server{s, func(topic, data string, _ bool) error {
		var m sse.Message
		m.AppendData(data)
		return s.Publish(&m, topic)
	}}
}
