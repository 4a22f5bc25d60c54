package pgstore

import (
	"cmp"
	"context"
	_ "embed"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/mercure/mercure"
)

// The versions of the tables and of the functions. docs/formats.md describes them.
const (
	format  = 1
	edition = 2
)

//go:embed schema.sql
var migration string

// MigrationSQL returns one statement that creates the store's tables and functions, or
// brings them up to date. It changes no record, and may be run any number of times, even
// while nodes are running. [New] runs it when needed, if the database role is allowed to. Otherwise
// give it to your own migration tool, after each upgrade of this module.
func MigrationSQL() string { return migration }

const migrationAdvice = "run pgstore.MigrationSQL() (store/pgstore/schema.sql) as the owner of the tables, with their schema first in the search path"

// A schema is where the tables are, and how far their functions have been migrated.
type schema struct {
	name string // quoted; empty if the search path has no tables
	// edition is the version of the functions, or 0 if any function or table is missing.
	edition int
	// migrationErr says why the edition is not the newest.
	migrationErr error
}

// unprepared is the first argument of every query that goes through pgx.
const unprepared = pgx.QueryExecModeExec

// inspect reads the catalogue, and refuses tables of a later format.
func (s *Store) inspect(ctx context.Context) (*schema, error) {
	var (
		sch               schema
		tables            int  // the number of the store's tables that exist
		firstEditionFuncs int  // the number of functions of edition 1
		laterEditionFuncs int  // the number of functions that later editions add or replace
		hasFormatTable    bool // the table mercure_format exists
	)
	err := s.pool.QueryRow(ctx, `
		SELECT quote_ident(schemaname), count(*), bool_or(tablename = 'mercure_format'),
			(SELECT count(*) FROM pg_proc WHERE pronamespace = quote_ident(schemaname)::regnamespace AND proname IN ('mercure_write', 'mercure_read')),
			(SELECT count(DISTINCT proname) FROM pg_proc WHERE pronamespace = quote_ident(schemaname)::regnamespace
				AND (proname IN ('mercure_edition', 'mercure_seal', 'mercure_load', 'mercure_own_id', 'mercure_retain', 'mercure_append', 'mercure_look')
					OR proname = 'mercure_write' AND prosrc LIKE '%mercure_append%')) -- which an older dump would have put back
		FROM pg_tables WHERE tablename IN ('mercure_format', 'mercure_state', 'mercure_records', 'mercure_outbox') AND schemaname = ANY (current_schemas(false))
		GROUP BY schemaname ORDER BY array_position(current_schemas(false), schemaname) LIMIT 1`, unprepared).Scan(&sch.name, &tables, &hasFormatTable, &firstEditionFuncs, &laterEditionFuncs)
	if errors.Is(err, pgx.ErrNoRows) || err == nil && !hasFormatTable {
		return &sch, nil
	} else if err != nil {
		return nil, err
	}
	editionSQL := "1"
	if tables < 4 || firstEditionFuncs < 2 {
		editionSQL = "0"
	} else if laterEditionFuncs == 8 {
		editionSQL = sch.name + ".mercure_edition()"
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
	if sch.edition < edition {
		return s.migrate(ctx)
	}
	s.schema.Store(sch)
	return nil
}

// migrate runs the migration. If the database role is not allowed to, the store continues with the first edition.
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
	case old.edition >= edition:
		return s.migrate(ctx)
	}
	return nil
}

// withAdvice wraps an error, and adds how to fix it if that is known.
func (s *Store) withAdvice(err error) error {
	advice := ""
	switch sqlState(err) {
	case insufficientPrivilege:
		advice = "; the role needs USAGE on the schema, and SELECT, INSERT and DELETE on its mercure_ tables"
	case undefinedTable, undefinedType, undefinedFunction:
		advice = "; " + migrationAdvice
	}
	return fmt.Errorf("pgstore: %w%s", err, advice)
}

// Check implements [mercure.StoreChecker]. It also notices a migration that was run by
// someone else.
func (s *Store) Check(ctx context.Context) (warnings []string, err error) {
	_ = s.reinspect(ctx) // the dry run below gives a more useful error
	if sch := s.schema.Load(); sch.edition < edition {
		warnings = s.firstEditionWarnings(ctx, sch)
	}
	if _, _, err := s.write(ctx, []mercure.Record{{Data: "trial", Presence: true}}, true); err != nil {
		return warnings, s.withAdvice(err)
	}
	return warnings, nil
}

func (s *Store) firstEditionWarnings(ctx context.Context, sch *schema) []string {
	warnings := []string{fmt.Sprintf("pgstore: the functions are those of format 1, and could not be replaced (%v), "+
		"so there are no current values, a restore may be no gap, and a large clean-up is one long statement; %s", sch.migrationErr, migrationAdvice)}
	// The functions of edition 1 keep the search path that was in effect when they were created.
	var usesOwnTables bool
	err := s.pool.QueryRow(ctx, `SELECT split_part(`+sch.name+`.mercure_server(), ' ', 2) = $1::text::regclass::oid::text`, unprepared, sch.name+".mercure_state").Scan(&usesOwnTables)
	if err == nil && !usesOwnTables {
		warnings = append(warnings, "pgstore: the functions in "+sch.name+" work on the tables of another schema, from which they were copied; "+migrationAdvice)
	}
	return warnings
}
