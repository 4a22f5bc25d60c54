package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net/url"

	_ "modernc.org/sqlite"

	"github.com/mercure/mercure"
)

const schema = `
CREATE TABLE IF NOT EXISTS users (name TEXT PRIMARY KEY, salt TEXT NOT NULL, hash BLOB NOT NULL);
CREATE TABLE IF NOT EXISTS sessions (token TEXT PRIMARY KEY, name TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS tickets (id INTEGER PRIMARY KEY, title TEXT NOT NULL, status TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS comments (id INTEGER PRIMARY KEY, ticket INTEGER NOT NULL, author TEXT NOT NULL, text TEXT NOT NULL);
CREATE INDEX IF NOT EXISTS comments_by_ticket ON comments (ticket);
INSERT OR IGNORE INTO tickets VALUES
	(1, 'Open this page in a second window', 'Doing'),
	(2, 'Kill the server, and start it again', 'To do'),
	(3, 'Start the example', 'Done');`

var statuses = []string{"To do", "Doing", "Done"}

type ticket struct {
	ID            int64
	Title, Status string
	Comments      int
}

type comment struct {
	ID           int64
	Author, Text string
}

func topicOf(id int64) string { return fmt.Sprint("/tickets/", id) }

func openDatabase(path string) (*sql.DB, error) {
	db, err := sql.Open("sqlite", "file:"+url.PathEscape(path)+"?_pragma=busy_timeout(5000)&_pragma=journal_mode(wal)&_txlock=immediate")
	if err != nil {
		return nil, err
	}
	if _, err := db.Exec(schema); err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", path, err), db.Close())
	}
	return db, nil
}

// change runs a statement that returns a ticket's id, and publishes that the ticket has changed. Both happen or
// neither does. The update needs no data, since each page fetches its own view.
func (a *app) change(ctx context.Context, statement string, args ...any) (id int64, err error) {
	tx, err := a.db.BeginTx(ctx, nil)
	if err != nil {
		return 0, err
	}
	defer func() { _ = tx.Rollback() }()
	if err := tx.QueryRowContext(ctx, statement, args...).Scan(&id); err != nil {
		return 0, err
	}
	if _, err := a.store.InTx(a.hub, tx).Publish(ctx, mercure.Update{Topic: topicOf(id), Private: true}); err != nil {
		return 0, err
	}
	return id, tx.Commit()
}

func (a *app) tickets(ctx context.Context) (all []ticket, err error) {
	rows, err := a.db.QueryContext(ctx, "SELECT id, title, status, (SELECT count(*) FROM comments WHERE ticket = tickets.id) FROM tickets ORDER BY id")
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	for rows.Next() {
		var t ticket
		if err := rows.Scan(&t.ID, &t.Title, &t.Status, &t.Comments); err != nil {
			return nil, err
		}
		all = append(all, t)
	}
	return all, rows.Err()
}

func (a *app) ticket(ctx context.Context, id int64) (t ticket, comments []comment, err error) {
	if err := a.db.QueryRowContext(ctx, "SELECT id, title, status FROM tickets WHERE id = ?", id).Scan(&t.ID, &t.Title, &t.Status); err != nil {
		return t, nil, err
	}
	rows, err := a.db.QueryContext(ctx, "SELECT id, author, text FROM comments WHERE ticket = ? ORDER BY id", id)
	if err != nil {
		return t, nil, err
	}
	defer rows.Close()
	for rows.Next() {
		var c comment
		if err := rows.Scan(&c.ID, &c.Author, &c.Text); err != nil {
			return t, nil, err
		}
		comments = append(comments, c)
	}
	return t, comments, rows.Err()
}
