package sqlitestore_test

import (
	"context"
	"database/sql"
	"fmt"
	"log"

	_ "modernc.org/sqlite"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/store/sqlitestore"
)

func ExampleStore_InTx() {
	ctx := context.Background()
	db, err := sql.Open("sqlite", ":memory:")
	if err != nil {
		log.Fatal(err)
	}
	defer db.Close()
	db.SetMaxOpenConns(1)
	store, err := sqlitestore.New(ctx, db)
	if err != nil {
		log.Fatal(err)
	}
	defer store.Close()
	hub, err := mercure.New(mercure.WithStore(store))
	if err != nil {
		log.Fatal(err)
	}
	defer hub.Close()
	sub, err := hub.Subscribe(ctx, mercure.Filter{Topics: []mercure.Selector{mercure.Exact("/orders/1")}})
	if err != nil {
		log.Fatal(err)
	}

	setStatus := func(status string, commit bool) error {
		tx, err := db.BeginTx(ctx, nil)
		if err != nil {
			return err
		}
		defer func() { _ = tx.Rollback() }()
		// The application's own writes go here.
		if _, err := store.InTx(hub, tx).Publish(ctx, mercure.Update{Topic: "/orders/1", Data: status}); err != nil || !commit {
			return err
		}
		return tx.Commit()
	}
	fmt.Println(setStatus("canceled", false), setStatus("shipped", true))
	for u, err := range sub.Updates() {
		fmt.Println(u.Data, err)
		break
	}
	// Output:
	// <nil> <nil>
	// shipped <nil>
}
