package pgstore

import (
	"context"
	_ "embed"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"
)

const format = 1

//go:embed schema.sql
var definitions string

// setUp creates the tables if the search path has none, checks their format,
// and returns their schema, quoted. Nodes that start together take turns.
func (s *Store) setUp(ctx context.Context) (schema string, err error) {
	err = pgx.BeginTxFunc(ctx, s.pool, pgx.TxOptions{IsoLevel: pgx.ReadCommitted}, func(tx pgx.Tx) error {
		if _, err := tx.Exec(ctx, `SELECT pg_advisory_xact_lock(hashtext('mercure schema'), 0)`); err != nil {
			return err
		}
		err := tx.QueryRow(ctx, `SELECT quote_ident(schemaname) FROM pg_tables
			WHERE tablename = 'mercure_format' AND schemaname = ANY (current_schemas(false))
			ORDER BY array_position(current_schemas(false), schemaname) LIMIT 1`).Scan(&schema)
		if errors.Is(err, pgx.ErrNoRows) {
			if _, err := tx.Conn().PgConn().Exec(ctx, definitions).ReadAll(); err != nil {
				return fmt.Errorf("creating the tables: %w", err)
			}
			err = tx.QueryRow(ctx, `SELECT quote_ident(current_schema())`).Scan(&schema)
		}
		if err != nil {
			return err
		}
		var found int
		if err := tx.QueryRow(ctx, `SELECT version FROM `+schema+`.mercure_format`).Scan(&found); err != nil {
			return fmt.Errorf("reading the format: %w", err)
		}
		if found != format {
			return fmt.Errorf("the tables have format %d, and this release reads format %d; upgrade", found, format)
		}
		return nil
	})
	return schema, err
}
