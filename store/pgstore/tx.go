package pgstore

import (
	"context"
	"database/sql"

	"github.com/jackc/pgx/v5"

	"github.com/mercure/mercure"
)

// InTx returns a publisher whose updates reach subscribers if and only if tx commits. It
// validates updates as [mercure.Hub.Publish] does, and refuses ephemeral ones. hub must use
// this store's log, and tx must be on the store's database.
//
// The updates wait in an outbox table, and are appended to the log after the commit, so an
// open transaction blocks no other publisher. Transactions that commit at about the same
// time are ordered by when they published. So publish after the statement that locks the
// changed row.
func (s *Store) InTx(hub *mercure.Hub, tx pgx.Tx) mercure.Publisher {
	return txPublisher{s, hub, func(ctx context.Context, r mercure.Record) error {
		_, err := tx.Exec(ctx, s.outboxInsertSQL(), unprepared, s.settings.Name, []byte(encodeID(r)), []byte(r.Data))
		return err
	}}
}

// InSQLTx is like [Store.InTx], for a database/sql transaction.
func (s *Store) InSQLTx(hub *mercure.Hub, tx *sql.Tx) mercure.Publisher {
	return txPublisher{s, hub, func(ctx context.Context, r mercure.Record) error {
		_, err := tx.ExecContext(ctx, s.outboxInsertSQL(), s.settings.Name, []byte(encodeID(r)), []byte(r.Data))
		return err
	}}
}

func (s *Store) outboxInsertSQL() string {
	return `INSERT INTO ` + s.schema.Load().name + `.mercure_outbox (log, id, data) VALUES ($1::text, $2::bytea, $3::bytea)`
}

type txPublisher struct {
	store  *Store
	hub    *mercure.Hub
	insert func(context.Context, mercure.Record) error
}

func (p txPublisher) Publish(ctx context.Context, u mercure.Update) (string, error) {
	r, err := p.hub.NewRecord(u)
	if err != nil {
		return "", err
	}
	if err := p.insert(ctx, r); err != nil {
		return "", p.store.withAdvice(err)
	}
	p.store.outboxPoller.start()
	return r.ID, nil
}
