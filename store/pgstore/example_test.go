package pgstore_test

import (
	"context"
	"log"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/store/pgstore"
)

// Subscribers receive the update about the sale if and only if it commits.
func Example() {
	ctx := context.Background()
	pool, err := pgxpool.New(ctx, "postgres://localhost/shop")
	if err != nil {
		log.Fatal(err)
	}
	defer pool.Close()
	store, err := pgstore.New(ctx, pool)
	if err != nil {
		log.Fatal(err)
	}
	defer store.Close()
	hub, err := mercure.New(mercure.WithStore(store), mercure.WithAnonymous())
	if err != nil {
		log.Fatal(err)
	}
	defer hub.Close()

	err = pgx.BeginFunc(ctx, pool, func(tx pgx.Tx) error {
		if _, err := tx.Exec(ctx, "UPDATE books SET stock = stock - 1 WHERE id = 1"); err != nil {
			return err
		}
		_, err := store.InTx(hub, tx).Publish(ctx, mercure.Update{Topic: "/books/1", Data: "sold"})
		return err
	})
	if err != nil {
		log.Fatal(err)
	}
}
