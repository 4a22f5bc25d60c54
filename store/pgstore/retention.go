package pgstore

import (
	"context"
	"errors"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"
)

// retentionParam returns this node's retention as an array. The functions use it if the log has none saved.
func (s *Store) retentionParam() param {
	return textParam("{" + strings.ReplaceAll(s.settings.RetentionText(), " ", ",") + "}")
}

func (s *Store) writeRetention(ctx context.Context, replace bool) (previous string, err error) {
	if s.schema.Load().edition < 3 {
		return "", errors.ErrUnsupported // Check has a warning for that
	}
	err = s.run(ctx, func(sch *schema) call {
		c := call{writes: true, scanRow: func(_ *pgtype.Map, values [][]byte) error {
			previous = string(values[0])
			return nil
		}}
		arguments := c.list(textParam(s.settings.Name), textParam(s.settings.RetentionText()), textParam(strconv.FormatBool(replace)))
		c.sql = "SELECT " + sch.name + ".mercure_save_retention(" + arguments + ")"
		return c
	})
	return previous, err
}
