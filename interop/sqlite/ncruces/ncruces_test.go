// Package ncruces tests sqlitestore on ncruces/go-sqlite3. It is a package of its own, because that driver
// registers the same name as mattn's.
package ncruces

import (
	"testing"

	_ "github.com/ncruces/go-sqlite3/driver"

	"github.com/mercure/mercure/internal/testkit/sqlitesuite"
)

func TestSuite(t *testing.T) {
	sqlitesuite.Run(t, sqlitesuite.Driver{Name: "sqlite3", Pragma: sqlitesuite.PragmaAsCall})
}
