// Package mattn tests sqlitestore on mattn/go-sqlite3, and inside GORM, which uses that driver.
package mattn

import (
	"database/sql"
	"errors"
	"path/filepath"
	"strconv"
	"testing"

	_ "github.com/mattn/go-sqlite3"
	"gorm.io/driver/sqlite"
	"gorm.io/gorm"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/internal/testkit"
	"github.com/mercure/mercure/internal/testkit/sqlitesuite"
	"github.com/mercure/mercure/store/sqlitestore"
)

func TestSuite(t *testing.T) {
	sqlitesuite.Run(t, sqlitesuite.Driver{Name: "sqlite3", HasSharedCache: true, Pragma: func(name, value string) string { return "_" + name + "=" + value }})
}

type order struct {
	ID     int
	Status string
}

// sqlTx returns a GORM transaction as the manual does.
func sqlTx(tx *gorm.DB) *sql.Tx {
	if prepared, ok := tx.Statement.ConnPool.(*gorm.PreparedStmtTX); ok {
		return prepared.Tx.(*sql.Tx)
	}
	return tx.Statement.ConnPool.(*sql.Tx)
}

func TestInAGORMTransaction(t *testing.T) {
	for _, prepare := range []bool{false, true} {
		db := testkit.Must(gorm.Open(sqlite.Open(filepath.Join(t.TempDir(), "app.db")), &gorm.Config{PrepareStmt: prepare}))
		pool := testkit.Must(db.DB())
		defer pool.Close()
		store := testkit.Must(sqlitestore.New(t.Context(), pool))
		defer store.Close()
		hub := testkit.Must(mercure.New(mercure.WithStore(store)))
		defer hub.Close()
		sub := testkit.Must(hub.Subscribe(t.Context(), mercure.Filter{Topics: []mercure.Selector{mercure.All()}}))
		testkit.Check(t, db.AutoMigrate(&order{}))

		undo := errors.New("undo")
		create := func(status string, outcome error) func(*gorm.DB) error {
			return func(tx *gorm.DB) error {
				o := order{Status: status}
				testkit.Check(t, tx.Create(&o).Error)
				testkit.Must(store.InTx(hub, sqlTx(tx)).Publish(t.Context(), mercure.Update{Topic: "/orders/" + strconv.Itoa(o.ID), Data: status}))
				return outcome
			}
		}
		_ = db.Transaction(create("undone", undo))
		testkit.Check(t, db.Transaction(func(tx *gorm.DB) error {
			_ = tx.Transaction(create("undone within", undo))
			return create("kept", nil)(tx)
		}))
		for u, err := range sub.Updates() {
			if err != nil || u.Topic != "/orders/1" || u.Data != "kept" {
				t.Errorf("got %+v, %v", u, err)
			}
			break
		}
	}
}
