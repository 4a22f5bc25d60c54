package pgstore

import (
	"cmp"
	"context"
	_ "embed"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"
)

// The versions of the tables and of the functions. docs/formats.md describes them.
const (
	format  = 1
	edition = 3
)

//go:embed schema.sql
var migration string

// MigrationSQL returns one SQL statement that creates the store's tables and functions, or
// brings them up to date. The statement changes no record, and may be run any number of
// times, even while nodes are running. [New] runs it when needed, if the database role is
// allowed to. Otherwise, run it with your own migration tool after each upgrade of this
// module.
func MigrationSQL() string { return migration }

const migrationAdvice = "run pgstore.MigrationSQL() (store/pgstore/schema.sql) as the owner of the tables, with their schema first in the search path"

// A schema is where the tables are, and how far their functions have been migrated.
type schema struct {
	name string // quoted; empty if the search path has no tables
	// edition is the version of the functions, or 0 if any function or table is missing.
	edition int
	// publishesElsewhere is true if mercure_publish has the search path of another schema, after a copy or a rename.
	publishesElsewhere bool
	// migrationErr says why the edition is not the newest.
	migrationErr error
}

// unprepared is the first argument of every query that goes through pgx.
const unprepared = pgx.QueryExecModeExec

// inspect reads the catalogue, and refuses tables of a later format.
func (s *Store) inspect(ctx context.Context) (*schema, error) {
	var (
		sch                schema
		tables             int  // the number of the store's tables that exist
		firstEditionFuncs  int  // the number of functions of edition 1
		secondEditionFuncs int  // the number of functions that edition 2 adds or replaces
		hasCurrentFuncs    bool // the functions that this edition calls exist
		hasFormatTable     bool // the table mercure_format exists
	)
	err := s.pool.QueryRow(ctx, `
		SELECT quote_ident(schemaname), count(*), bool_or(tablename = 'mercure_format'),
			(SELECT count(*) FROM pg_proc WHERE pronamespace = quote_ident(schemaname)::regnamespace AND proname IN ('mercure_write', 'mercure_read')),
			(SELECT count(DISTINCT proname) FROM pg_proc WHERE pronamespace = quote_ident(schemaname)::regnamespace
				AND (proname IN ('mercure_edition', 'mercure_seal', 'mercure_load', 'mercure_own_id', 'mercure_retain', 'mercure_append', 'mercure_look')
					OR proname = 'mercure_write' AND prosrc LIKE '%mercure_append%')), -- which an older dump would have put back
			(SELECT count(DISTINCT proname) = 2 FROM pg_proc WHERE pronamespace = quote_ident(schemaname)::regnamespace AND proname IN ('mercure_commit', 'mercure_fetch')),
			EXISTS (SELECT FROM pg_proc WHERE pronamespace = quote_ident(schemaname)::regnamespace AND proname = 'mercure_publish'
				AND NOT 'search_path=' || quote_ident(schemaname) || ', pg_temp' = ANY (proconfig))
		FROM pg_tables WHERE tablename IN ('mercure_format', 'mercure_state', 'mercure_records', 'mercure_outbox') AND schemaname = ANY (current_schemas(false))
		GROUP BY schemaname ORDER BY array_position(current_schemas(false), schemaname) LIMIT 1`, unprepared).Scan(&sch.name, &tables, &hasFormatTable, &firstEditionFuncs, &secondEditionFuncs, &hasCurrentFuncs,
		&sch.publishesElsewhere)
	if errors.Is(err, pgx.ErrNoRows) || err == nil && !hasFormatTable {
		return &sch, nil
	} else if err != nil {
		return nil, err
	}
	editionSQL := "1"
	switch {
	case tables < 4 || firstEditionFuncs < 2:
		editionSQL = "0"
	case secondEditionFuncs == 8 && hasCurrentFuncs:
		editionSQL = sch.name + ".mercure_edition()"
	case secondEditionFuncs == 8:
		editionSQL = "2"
	}
	// The table is empty after a test suite's clean-up, or a dump of the schema alone.
	var storedFormat *int
	if err := s.pool.QueryRow(ctx, `SELECT max(version), `+editionSQL+` FROM `+sch.name+`.mercure_format`, unprepared).Scan(&storedFormat, &sch.edition); err != nil {
		return nil, fmt.Errorf("reading the format: %w", err)
	}
	if storedFormat == nil && sch.edition > 0 {
		_, _ = s.pool.Exec(ctx, `INSERT INTO `+sch.name+`.mercure_format SELECT 1 WHERE NOT EXISTS (SELECT FROM `+sch.name+`.mercure_format)`, unprepared) // for earlier releases
	} else if storedFormat != nil && *storedFormat != format {
		return nil, fmt.Errorf("the tables have format %d, and this release reads format %d; upgrade", *storedFormat, format)
	}
	return &sch, nil
}

// setUp finds the tables, and creates or migrates them if that is needed and allowed. Nodes that
// start together migrate one at a time.
func (s *Store) setUp(ctx context.Context) error {
	sch, err := s.inspect(ctx)
	if err != nil {
		return err
	}
	if sch.edition < edition || sch.publishesElsewhere {
		return s.migrate(ctx)
	}
	s.schema.Store(sch)
	return nil
}

// migrate runs the migration. If the database role is not allowed to, the store continues with the edition that it finds.
func (s *Store) migrate(ctx context.Context) error {
	migrationErr := pgx.BeginTxFunc(ctx, s.pool, pgx.TxOptions{IsoLevel: pgx.ReadCommitted}, func(tx pgx.Tx) error {
		return tx.Conn().PgConn().Exec(ctx, migration).Close()
	})
	sch, err := s.inspect(ctx) // even after a failure, since another node may have migrated
	if err != nil {
		return err
	}
	sch.migrationErr = cmp.Or(migrationErr, errors.New("the migration left them as they were"))
	if sch.edition == 0 {
		return fmt.Errorf("the tables are missing and cannot be created (%w); %s", sch.migrationErr, migrationAdvice)
	}
	s.schema.Store(sch)
	return nil
}

// reinspect notices a migration that someone else has run, and repeats one that a restore has
// undone in part. Otherwise nodes that call different editions would keep starting new epochs in turn.
func (s *Store) reinspect(ctx context.Context) error {
	old := s.schema.Load()
	latest, err := s.inspect(ctx)
	switch {
	case err != nil:
		return err
	case latest.name != old.name || latest.edition == 0: // a restore may be under way
	case latest.edition >= edition:
		s.schema.Store(latest)
	case latest.edition < old.edition:
		return s.migrate(ctx)
	case latest.edition > old.edition:
		latest.migrationErr = old.migrationErr
		s.schema.Store(latest)
	}
	return nil
}
