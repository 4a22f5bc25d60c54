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
// brings them up to date. It changes no record, and may be run any number of times and
// beside running nodes. [New] runs it when that is needed, if its role may. Otherwise
// give it to your own migration tool, after each upgrade of this module.
func MigrationSQL() string { return migration }

const migrationAdvice = "run pgstore.MigrationSQL() (store/pgstore/schema.sql) as the owner of the tables, with their schema first in the search path"

// A schema is where the tables are, and how far their functions have been migrated.
type schema struct {
	name string // quoted; empty if the search path has no tables
	// edition is that of the functions, or 0 if some of them or of the tables are missing.
	edition int
	// notMigrated says why the edition is not the newest.
	notMigrated error
}

// unprepared is the first argument of every query that goes through pgx.
const unprepared = pgx.QueryExecModeExec

// inspect reads the catalogue, and refuses tables of a later format.
func (s *Store) inspect(ctx context.Context) (*schema, error) {
	var (
		in                   schema
		tables, first, later int  // how many there are, and of the functions of edition 1 and after
		versioned            bool // mercure_format is among them
	)
	err := s.pool.QueryRow(ctx, `
		SELECT quote_ident(schemaname), count(*), bool_or(tablename = 'mercure_format'),
			(SELECT count(*) FROM pg_proc WHERE pronamespace = quote_ident(schemaname)::regnamespace AND proname IN ('mercure_write', 'mercure_read')),
			(SELECT count(DISTINCT proname) FROM pg_proc WHERE pronamespace = quote_ident(schemaname)::regnamespace
				AND (proname IN ('mercure_edition', 'mercure_seal', 'mercure_load', 'mercure_own_id', 'mercure_retain', 'mercure_append', 'mercure_look')
					OR proname = 'mercure_write' AND prosrc LIKE '%mercure_append%')) -- which an older dump would have put back
		FROM pg_tables WHERE tablename IN ('mercure_format', 'mercure_state', 'mercure_records', 'mercure_outbox') AND schemaname = ANY (current_schemas(false))
		GROUP BY schemaname ORDER BY array_position(current_schemas(false), schemaname) LIMIT 1`, unprepared).Scan(&in.name, &tables, &versioned, &first, &later)
	if errors.Is(err, pgx.ErrNoRows) || err == nil && !versioned {
		return &in, nil
	} else if err != nil {
		return nil, err
	}
	editionSQL := "1"
	if tables < 4 || first < 2 {
		editionSQL = "0"
	} else if later == 8 {
		editionSQL = in.name + ".mercure_edition()"
	}
	// The table is empty after a test suite's clean-up, or a dump of the schema alone.
	var found *int
	if err := s.pool.QueryRow(ctx, `SELECT max(version), `+editionSQL+` FROM `+in.name+`.mercure_format`, unprepared).Scan(&found, &in.edition); err != nil {
		return nil, fmt.Errorf("reading the format: %w", err)
	}
	if found == nil && in.edition > 0 {
		_, _ = s.pool.Exec(ctx, `INSERT INTO `+in.name+`.mercure_format SELECT 1 WHERE NOT EXISTS (SELECT FROM `+in.name+`.mercure_format)`, unprepared) // for earlier releases
	} else if found != nil && *found != format {
		return nil, fmt.Errorf("the tables have format %d, and this release reads format %d; upgrade", *found, format)
	}
	return &in, nil
}

// setUp finds the tables, and creates or migrates them if it must and may. Nodes that
// start together take turns.
func (s *Store) setUp(ctx context.Context) error {
	in, err := s.inspect(ctx)
	if err != nil {
		return err
	}
	if in.edition < edition {
		return s.migrate(ctx)
	}
	s.schema.Store(in)
	return nil
}

// migrate goes on with the first edition if its role may not.
func (s *Store) migrate(ctx context.Context) error {
	notMigrated := pgx.BeginTxFunc(ctx, s.pool, pgx.TxOptions{IsoLevel: pgx.ReadCommitted}, func(tx pgx.Tx) error {
		return tx.Conn().PgConn().Exec(ctx, migration).Close()
	})
	in, err := s.inspect(ctx) // even so, since another node may have done it
	if err != nil {
		return err
	}
	in.notMigrated = cmp.Or(notMigrated, errors.New("the migration left them as they were"))
	if in.edition == 0 {
		return fmt.Errorf("the tables are missing and cannot be created (%w); %s", in.notMigrated, migrationAdvice)
	}
	s.schema.Store(in)
	return nil
}

// reinspect notices a migration that someone else has run, and repeats one that a restore has
// undone in part. Nodes that call different editions would each start an epoch after the other.
func (s *Store) reinspect(ctx context.Context) error {
	old := s.schema.Load()
	now, err := s.inspect(ctx)
	switch {
	case err != nil:
		return err
	case now.name != old.name || now.edition == 0: // a restore may be under way
	case now.edition >= edition:
		s.schema.Store(now)
	case old.edition >= edition:
		return s.migrate(ctx)
	}
	return nil
}

// explain adds the cure to an error, if there is a known one.
func (s *Store) explain(err error) error {
	cure := ""
	switch code(err) {
	case notPermitted:
		cure = "; the role needs USAGE on the schema, and SELECT, INSERT and DELETE on its mercure_ tables"
	case undefinedTable, undefinedType, undefinedFunction:
		cure = "; " + migrationAdvice
	}
	return fmt.Errorf("pgstore: %w%s", err, cure)
}

// Check implements [mercure.StoreChecker]. It also notices a migration that was run by
// someone else.
func (s *Store) Check(ctx context.Context) (warnings []string, err error) {
	_ = s.reinspect(ctx) // the trial says more
	if in := s.schema.Load(); in.edition < edition {
		warnings = s.warnOfFirstEdition(ctx, in)
	}
	if _, _, err := s.write(ctx, []mercure.Record{{Data: "trial", Presence: true}}, true); err != nil {
		return warnings, s.explain(err)
	}
	return warnings, nil
}

func (s *Store) warnOfFirstEdition(ctx context.Context, in *schema) []string {
	warnings := []string{fmt.Sprintf("pgstore: the functions are those of format 1, and could not be replaced (%v), "+
		"so there are no current values, a restore may be no gap, and a large clean-up is one long statement; %s", in.notMigrated, migrationAdvice)}
	// Those functions have the search path of the day on which they were made.
	var own bool
	err := s.pool.QueryRow(ctx, `SELECT split_part(`+in.name+`.mercure_server(), ' ', 2) = $1::text::regclass::oid::text`, unprepared, in.name+".mercure_state").Scan(&own)
	if err == nil && !own {
		warnings = append(warnings, "pgstore: the functions in "+in.name+" work on the tables of another schema, from which they were copied; "+migrationAdvice)
	}
	return warnings
}
