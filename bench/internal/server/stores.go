package server

import (
	"context"
	"strings"

	"github.com/centrifugal/centrifuge"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/redis/go-redis/v9"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/store/pgstore"
	"github.com/mercure/mercure/store/redisstore"
)

// openStore opens a shared store, given a PostgreSQL URL or the address of Redis.
func openStore(ctx context.Context, where string) (_ mercure.Store, closeAll func(), _ error) {
	if !strings.HasPrefix(where, "postgres:") {
		client := redis.NewClient(&redis.Options{Addr: where})
		store, err := redisstore.New(ctx, client)
		return store, func() { _, _ = store.Close(), client.Close() }, err
	}
	pool, err := pgxpool.New(ctx, where)
	if err != nil {
		return nil, nil, err
	}
	store, err := pgstore.New(ctx, pool)
	return store, func() { _ = store.Close(); pool.Close() }, err
}

// useRedisBroker gives a Centrifuge node a broker on the Redis at addr.
func useRedisBroker(node *centrifuge.Node, addr string) (*centrifuge.RedisShard, error) {
	shard, err := centrifuge.NewRedisShard(node, centrifuge.RedisShardConfig{Address: addr})
	if err != nil {
		return nil, err
	}
	broker, err := centrifuge.NewRedisBroker(node, centrifuge.RedisBrokerConfig{Shards: []*centrifuge.RedisShard{shard}})
	if err != nil {
		return nil, err
	}
	node.SetBroker(broker)
	return shard, nil
}
