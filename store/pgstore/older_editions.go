package pgstore

import (
	"fmt"
	"math"
	"strconv"

	"github.com/mercure/mercure/store/internal/shared"
)

// A node whose role may not migrate calls the functions that it finds. These calls return the same columns as
// those of the current edition, with no secret and no repeats.

// stateArraySQL returns an SQL expression that converts the state row of edition 1
// to the array that later editions return.
func stateArraySQL(state, needsWrite string) string {
	return fmt.Sprintf("ARRAY[%[2]s::int, %[1]s.epoch, %[1]s.head, %[1]s.dropped[1], %[1]s.dropped[2], 0] || %[1]s.ancestors", state, needsWrite)
}

func (s *Store) olderWriteCall(sch *schema, w writeRequest) call {
	r := s.settings.Retention
	c := call{writes: true, lockTables: true}
	common := c.list(textParam(s.settings.Name), intParam(shared.NewEpoch()), intParam(shared.MaxAncestors), intParam(r.Count), intParam(r.Bytes),
		intParam(s.settings.MaxAgeMillis())) + ", " + c.list(recordParams(w.records)...)
	if sch.edition == 1 {
		c.sql = "SELECT " + stateArraySQL("s", "false") + ", '', '' FROM " + sch.name + ".mercure_write(" + common + ") AS s"
		return c
	}
	rest := c.list(intParam(shared.TrimRecords), intParam(shared.TrimBytes), textParam(strconv.FormatBool(s.usesNotify)), intParam(r.Values), intParam(r.ValueBytes))
	c.sql = "SELECT " + sch.name + ".mercure_append(" + common + ", " + rest + "), '', ''"
	return c
}

func (s *Store) olderReadCall(sch *schema, r readRequest) call {
	c := call{lockTables: true}
	name, maxAge := textParam(s.settings.Name), intParam(s.settings.MaxAgeMillis())
	if sch.edition == 2 {
		retention := c.list(name, intParam(s.settings.Retention.Count), intParam(s.settings.Retention.Bytes), maxAge)
		c.sql = "SELECT lane, seq, id, data, facts FROM " + sch.name + ".mercure_look(" + retention + ", " + c.list(r.params()...) + ", " + strconv.FormatBool(r.values) + ")"
		return c
	}
	if r.values {
		r.After = math.MaxInt64 // edition 1 has no current values
	}
	c.sql = "WITH r AS (SELECT * FROM " + sch.name + ".mercure_read(" + c.list(name, maxAge) + ", " + c.list(r.params()...) + ")) " +
		"SELECT 0, found_seq, NULL::bytea, NULL::bytea, " + stateArraySQL("(state)", "due") + " FROM r " +
		"UNION ALL SELECT u.*, NULL FROM r, unnest(lanes, seqs, ids, datas) AS u ORDER BY 2"
	return c
}
