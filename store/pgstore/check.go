package pgstore

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/mercure/mercure"
)

// withAdvice wraps an error, and adds how to fix it if that is known.
func (s *Store) withAdvice(err error) error {
	advice := ""
	switch sqlState(err) {
	case insufficientPrivilege:
		advice = "; the role needs USAGE on the schema, and SELECT, INSERT and DELETE on all rows of its mercure_ tables"
	case undefinedTable, undefinedType, undefinedFunction:
		advice = "; " + migrationAdvice
	}
	return fmt.Errorf("pgstore: %w%s", err, advice)
}

// Check implements [mercure.StoreChecker]. It also detects a migration that another process
// has run, so that the store starts to use the new functions.
func (s *Store) Check(ctx context.Context) (warnings []string, err error) {
	_ = s.reinspect(ctx) // the dry run below gives a more useful error
	sch := s.schema.Load()
	s.retention.Save(ctx)
	warnings = slices.Concat(s.retention.Warnings(), s.editionWarnings(ctx, sch), s.grantWarnings(ctx, sch), s.outboxWarnings(ctx))
	if _, err := s.write(ctx, writeRequest{records: []mercure.Record{{Data: "trial", Presence: true}}, dryRun: true}); err != nil {
		return warnings, s.withAdvice(err)
	}
	return warnings, nil
}

func (s *Store) editionWarnings(ctx context.Context, sch *schema) []string {
	if sch.edition >= edition && sch.publishesElsewhere {
		return []string{"pgstore: mercure_publish in " + sch.name + " was made for another schema, and does not use these tables; " + migrationAdvice}
	}
	if sch.edition >= edition {
		return nil
	}
	effects := "there are no idempotency keys and no saved retention, " +
		"every node reads after every commit, and row-level security that hides rows can break the log"
	if sch.edition == 1 {
		effects = "there are no current values, a restore may be no gap, a large clean-up is one long statement, " + effects
	}
	warnings := []string{fmt.Sprintf("pgstore: the functions are those of edition %d, and could not be replaced (%v), so %s; %s",
		sch.edition, sch.migrationErr, effects, migrationAdvice)}
	if sch.edition > 1 {
		return warnings
	}
	// The functions of edition 1 keep the search path that was in effect when they were created.
	var usesOwnTables bool
	err := s.pool.QueryRow(ctx, `SELECT split_part(`+sch.name+`.mercure_server(), ' ', 2) = $1::text::regclass::oid::text`, unprepared, sch.name+".mercure_state").Scan(&usesOwnTables)
	if err == nil && !usesOwnTables {
		warnings = append(warnings, "pgstore: the functions in "+sch.name+" work on the tables of another schema, from which they were copied; "+migrationAdvice)
	}
	return warnings
}

// outboxWarnings tests whether row-level security hides the outbox, which would otherwise just look empty.
func (s *Store) outboxWarnings(ctx context.Context) []string {
	err := s.run(ctx, func(*schema) call {
		c := call{dryRun: true, scanRow: func(*pgtype.Map, [][]byte) error { return nil }}
		c.sql = "INSERT INTO mercure_outbox (log, id, data) SELECT " + c.list(textParam(s.settings.Name)) + "::text, '', '' " +
			"WHERE row_security_active('mercure_outbox') RETURNING number"
		return c
	})
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); !ok || !strings.Contains(pgErr.Message, "row-level security") {
		return nil
	}
	return []string{"pgstore: row-level security hides mercure_outbox, so updates that are published in transactions wait there; give the store's role a policy for all of its rows"}
}

// otherGranteesSQL lists the roles that can use the tables in a schema, and were probably not meant to. It leaves out
// the owner, this role, and any role that was given just the grants in the manual, as another node's would be.
const otherGranteesSQL = `
	SELECT coalesce(string_agg(DISTINCT grantee, ', ' ORDER BY grantee), '') FROM (
		SELECT coalesce(quote_ident(r.rolname), 'PUBLIC') AS grantee
		FROM pg_class c CROSS JOIN aclexplode(c.relacl) a LEFT JOIN pg_roles r ON r.oid = a.grantee
		WHERE c.relnamespace = $1::text::regnamespace AND c.relname IN ('mercure_state', 'mercure_records', 'mercure_outbox') AND NOT c.relrowsecurity
			AND a.grantee <> c.relowner AND r.rolname IS DISTINCT FROM current_user AND r.rolsuper IS NOT TRUE
			AND has_schema_privilege(coalesce(r.rolname, 'public'), c.relnamespace, 'USAGE')
		GROUP BY c.oid, c.relnamespace, a.grantee, r.rolname
		HAVING a.grantee = 0 OR array_agg(DISTINCT a.privilege_type ORDER BY a.privilege_type) <> '{DELETE,INSERT,SELECT}'
			OR EXISTS (SELECT FROM pg_default_acl d, aclexplode(d.defaclacl) e
				WHERE d.defaclobjtype = 'r' AND d.defaclnamespace IN (0, c.relnamespace) AND e.grantee = a.grantee)
	) AS others`

func (s *Store) grantWarnings(ctx context.Context, sch *schema) []string {
	var roles string
	if err := s.pool.QueryRow(ctx, otherGranteesSQL, unprepared, sch.name).Scan(&roles); err != nil || roles == "" {
		return nil
	}
	return []string{fmt.Sprintf("pgstore: the store's tables are open to %[1]s, and whoever can use them can read private updates or publish; "+
		"run REVOKE ALL ON %[2]s.mercure_format, %[2]s.mercure_state, %[2]s.mercure_records, %[2]s.mercure_outbox FROM %[1]s, or give the store a schema of its own", roles, sch.name)}
}
