package sqlitestore

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"slices"
)

// format is the version of the tables. docs/formats.md describes them.
const format = 1

// Statements that the planner might otherwise answer with a scan, after an ANALYZE of a log that was nearly empty, name their index.
var createTablesSQL = []string{
	`CREATE TABLE IF NOT EXISTS mercure_logs (name TEXT PRIMARY KEY, state TEXT NOT NULL, retention TEXT NOT NULL) WITHOUT ROWID`,
	`CREATE TABLE IF NOT EXISTS mercure_ancestors (
		log TEXT, generation INTEGER, epoch INTEGER NOT NULL, head INTEGER NOT NULL, PRIMARY KEY (log, generation)) WITHOUT ROWID`,
	`CREATE TABLE IF NOT EXISTS mercure_records (
		log TEXT NOT NULL, class INTEGER NOT NULL, seq INTEGER NOT NULL, at INTEGER NOT NULL, id BLOB, data BLOB NOT NULL)`,
	`CREATE UNIQUE INDEX IF NOT EXISTS mercure_records_seq ON mercure_records (log, class, seq)`,
	`CREATE INDEX IF NOT EXISTS mercure_records_id ON mercure_records (log, id, seq) WHERE id IS NOT NULL`,
	// Rows are inserted through a trigger, since that leaves the application's last_insert_rowid() as it was.
	`CREATE VIEW IF NOT EXISTS mercure_insert (log, class, seq, at, id, data) AS SELECT 0, 0, 0, 0, 0, 0 WHERE 0`,
	`CREATE TRIGGER IF NOT EXISTS mercure_insert_record INSTEAD OF INSERT ON mercure_insert BEGIN
		INSERT INTO mercure_records VALUES (new.log, new.class, new.seq, new.at, new.id, new.data); END`,
}

// open checks the set-up, creates what is missing, saves the retention and starts an epoch.
func (s *Store) open(ctx context.Context) error {
	inMemory, err := s.inspect(ctx)
	if err != nil {
		return err
	}
	if err := s.transact(ctx, beginWrite, createTables); err != nil {
		return err
	}
	if inMemory {
		if err := s.checkConnectionsShareTables(ctx); err != nil {
			return err
		}
	}
	var warning string
	_, err = s.write(ctx, func(l *log) error {
		if s.settings.RetentionGiven {
			warning = s.settings.RetentionWarning("sqlitestore", l.savedRetention)
			l.savedRetention = s.settings.RetentionText()
		}
		return nil
	})
	if err == nil && warning != "" {
		s.warnings = append(s.warnings, warning)
	}
	return err
}

// inspect refuses a database that is not a recent SQLite, and notes a missing busy timeout.
func (s *Store) inspect(ctx context.Context) (inMemory bool, err error) {
	conn, err := s.connect(ctx)
	if err != nil {
		return false, err
	}
	defer conn.Close()
	q := session{conn}
	var version string
	if err := retryWhileLocked(ctx, func() error { return q.queryRow("SELECT sqlite_version()").Scan(&version) }); err != nil {
		return false, fmt.Errorf("the database does not answer as SQLite does: %w", err)
	}
	var major, minor int
	if _, err := fmt.Sscanf(version, "%d.%d", &major, &minor); err != nil || slices.Compare([]int{major, minor}, []int{3, 35}) < 0 {
		return false, fmt.Errorf("the driver has SQLite %s, and the store needs 3.35 or later; upgrade the driver", version)
	}
	hadTimeout, err := q.ensureBusyTimeout()
	if err != nil {
		return false, err
	}
	if !hadTimeout && s.db.Stats().MaxOpenConnections != 1 {
		s.warnings = append(s.warnings, `sqlitestore: the pool's connections have no busy timeout, so the application's writes may fail with "database is locked"; `+
			"add _pragma=busy_timeout(5000) to the data source name, or _busy_timeout=5000 for mattn/go-sqlite3")
	}
	err = retryWhileLocked(ctx, func() error {
		return q.queryRow("SELECT coalesce(file, '') = '' FROM pragma_database_list WHERE name = 'main'").Scan(&inMemory)
	})
	return inMemory, err
}

func createTables(q session) error {
	if err := q.exec("CREATE TABLE IF NOT EXISTS mercure_format (version INTEGER NOT NULL)"); err != nil {
		return err
	}
	var stored sql.Null[int]
	if err := q.queryRow("SELECT max(version) FROM mercure_format").Scan(&stored); err != nil {
		return err
	}
	if stored.Valid && stored.V != format {
		return fmt.Errorf("the tables have format %d, and this release reads format %d; upgrade", stored.V, format)
	}
	for _, statement := range createTablesSQL {
		if err := q.exec(statement); err != nil {
			return err
		}
	}
	if stored.Valid {
		return nil
	}
	return q.exec("INSERT INTO mercure_format VALUES (?)", format)
}

var errPrivateDatabases = errors.New(`each connection of the pool has a database of its own, as with ":memory:"; call db.SetMaxOpenConns(1), or use a file`)

// checkConnectionsShareTables takes two connections at once, and makes sure that both have the tables.
func (s *Store) checkConnectionsShareTables(ctx context.Context) error {
	if s.db.Stats().MaxOpenConnections == 1 {
		return nil
	}
	for range 2 {
		conn, err := s.connect(ctx)
		if err != nil {
			return errors.Join(errPrivateDatabases, err)
		}
		defer conn.Close()
		var hasTables bool
		err = retryWhileLocked(ctx, func() error {
			return session{conn}.queryRow("SELECT count(*) > 0 FROM sqlite_master WHERE name = 'mercure_logs'").Scan(&hasTables)
		})
		if err != nil {
			return err
		}
		if !hasTables {
			return errPrivateDatabases
		}
	}
	return nil
}
