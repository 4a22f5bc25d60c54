package sqlitestore

import (
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/store/internal/shared"
)

// maxAncestors is how many past epochs a log remembers. It is more than in other stores, since every
// process that opens the log starts an epoch, a short command too.
const maxAncestors = 1000

// A mark is a place in the life of a log.
type mark struct {
	// Generation is higher for each later epoch.
	Generation int64  `json:"generation"`
	Epoch      uint64 `json:"epoch"`
	Head       uint64 `json:"head"`
}

// isBehind reports whether a log at m lacks something that it had at an earlier time.
func (m mark) isBehind(earlier mark) bool {
	if m.Generation != earlier.Generation {
		return m.Generation < earlier.Generation
	}
	return m.Epoch != earlier.Epoch || m.Head < earlier.Head
}

// state is what mercure_logs holds for a log, as JSON. It is zero for a log that does not exist.
type state struct {
	mark
	// SchemaVersion is the database's schema_version when the epoch began. Restoring a backup into an
	// open database changes it.
	SchemaVersion int64      `json:"schema_version"`
	Updates       classState `json:"updates"`
	Presence      classState `json:"presence"`
	Values        classState `json:"values"`
}

type classState struct {
	Count   int    `json:"count"`
	Bytes   int64  `json:"bytes"`
	Dropped uint64 `json:"dropped"` // the sequence number of the newest that the retention has dropped
}

// A class is a retention class, as the column of that name has it. A row of class 0 is left by [Store.Check] for a moment.
type class int

const (
	updateClass   class = 1
	presenceClass class = 2
	valueClass    class = 3
)

func (st *state) of(c class) *classState {
	return [...]*classState{updateClass: &st.Updates, presenceClass: &st.Presence, valueClass: &st.Values}[c]
}

// A log is one named log, within one transaction.
type log struct {
	state
	session
	settings       *shared.Settings
	savedRetention string // empty if there is none
	// known is the furthest that this process knew the log to be before the transaction read it. It is
	// zero until the store has opened.
	known mark
	// inApplicationTx is true if the transaction is the application's own.
	inApplicationTx bool

	// The number and total size of the records that this transaction has appended.
	newRecords, newBytes int
	changedValues        bool
}

// loadLog reads the log's state.
func (s *Store) loadLog(q session) (*log, error) {
	return s.scanLog(q, "SELECT state, retention FROM mercure_logs WHERE name = ?")
}

// lockLog is loadLog with a statement that takes the database's write lock, and changes nothing.
func (s *Store) lockLog(q session) (*log, error) {
	return s.scanLog(q, "UPDATE mercure_logs SET state = state WHERE name = ? RETURNING state, retention")
}

func (s *Store) scanLog(q session, query string) (*log, error) {
	l := &log{session: q, settings: &s.settings, known: s.watcher.furthest()}
	var text []byte
	err := q.queryRow(query, s.settings.Name).Scan(&text, &l.savedRetention)
	if errors.Is(err, sql.ErrNoRows) {
		return l, nil
	}
	if err != nil {
		return nil, err
	}
	if err := json.Unmarshal(text, &l.state); err != nil {
		return nil, fmt.Errorf("the log's row in mercure_logs is damaged; delete it, which keeps the records: %w", err)
	}
	return l, nil
}

// update makes a change to a log that is locked, applies the retention, and saves the state. It reports whether the
// retention has more to drop.
func (l *log) update(change func(*log) error) (more bool, err error) {
	if err := l.ensureEpoch(); err != nil {
		return false, err
	}
	if l.savedRetention == "" && l.settings.RetentionGiven {
		l.savedRetention = l.settings.RetentionText()
	}
	if err := change(l); err != nil {
		return false, err
	}
	if more, err = l.trim(); err != nil {
		return false, err
	}
	text, err := json.Marshal(l.state)
	if err != nil {
		return false, err
	}
	return more, l.exec("INSERT OR REPLACE INTO mercure_logs VALUES (?, ?, ?)", l.settings.Name, string(text), l.savedRetention)
}

// ensureEpoch starts a new epoch if the log may have gone back in time, so that no epoch and sequence
// number ever name two records. It may have in four cases:
//
//   - The store is opening. The file may have been replaced by a copy, or have lost its last commits in a power cut.
//   - The schema's version has changed, as it does when a backup is restored into the open database.
//   - The log is behind what this process has seen.
//   - There is an update beyond the head, because an application committed its transaction in the middle of a Publish.
func (l *log) ensureEpoch() error {
	var schemaVersion int64
	if err := l.queryRow("PRAGMA schema_version").Scan(&schemaVersion); err != nil {
		return err
	}
	lastUpdate, err := l.lastSeqOf(updateClass)
	if err != nil {
		return err
	}
	isOpening := l.known.Epoch == 0
	if !isOpening && schemaVersion == l.SchemaVersion && !l.isBehind(l.known) && lastUpdate <= l.Head {
		return nil
	}
	lastSeq := lastUpdate
	for _, c := range []class{presenceClass, valueClass} {
		seq, err := l.lastSeqOf(c)
		if err != nil {
			return err
		}
		lastSeq = max(lastSeq, seq)
	}
	if l.Epoch != 0 && lastSeq <= l.Head {
		err = l.addAncestor()
	} else {
		err = l.rebuild(lastSeq)
	}
	l.Generation = max(l.Generation, l.known.Generation) + 1
	l.Epoch, l.SchemaVersion = shared.NewEpoch(), schemaVersion
	return err
}

// lastSeqOf returns the sequence number of the newest row of a class, or 0 if there is none.
func (l *log) lastSeqOf(c class) (uint64, error) {
	var seq sql.Null[uint64]
	err := l.queryRow("SELECT max(seq) FROM mercure_records WHERE log = ? AND class = ?", l.settings.Name, c).Scan(&seq)
	return seq.V, err
}

// addAncestor records where the present epoch ends, and forgets the oldest.
func (l *log) addAncestor() error {
	if err := l.exec("DELETE FROM mercure_ancestors WHERE log = ?1 AND (generation >= ?2 OR generation <= ?2 - ?3)", l.settings.Name, l.Generation, maxAncestors); err != nil {
		return err
	}
	return l.exec("INSERT INTO mercure_ancestors VALUES (?, ?, ?, ?)", l.settings.Name, l.Generation, l.Epoch, l.Head)
}

// rebuild works out the state of a log from its records, of which a new log has none. It deletes no record.
// The log continues no earlier one, so everyone gets a gap.
func (l *log) rebuild(lastSeq uint64) error {
	l.state = state{mark: mark{Generation: l.Generation, Head: lastSeq}}
	for c := updateClass; c <= valueClass; c++ {
		if err := l.recount(c); err != nil {
			return err
		}
	}
	err := l.queryRow("SELECT coalesce(min(seq) - 1, ?) FROM mercure_records WHERE log = ? AND class = ?", lastSeq, l.settings.Name, updateClass).Scan(&l.Updates.Dropped)
	if err != nil {
		return err
	}
	return l.exec("DELETE FROM mercure_ancestors WHERE log = ?", l.settings.Name)
}

func (l *log) recount(c class) error {
	return l.queryRow("SELECT count(*), coalesce(sum(length(data)), 0) FROM mercure_records WHERE log = ? AND class = ?", l.settings.Name, c).Scan(&l.of(c).Count, &l.of(c).Bytes)
}

// extent returns the log's extent.
func (s *Store) extent(l *log) (mercure.Extent, error) {
	x := mercure.Extent{Epoch: l.Epoch, Head: l.Head, Dropped: l.Updates.Dropped, DroppedPresence: l.Presence.Dropped, Evicted: l.Values.Dropped}
	if last := s.lastExtent.Load(); last != nil && last.Epoch == x.Epoch {
		x.Ancestors = last.Ancestors
		return x, nil
	}
	x.Ancestors = map[uint64]uint64{}
	err := l.eachRow(func(rows *sql.Rows) (bool, error) {
		var epoch, head uint64
		err := rows.Scan(&epoch, &head)
		x.Ancestors[epoch] = head
		return true, err
	}, "SELECT epoch, head FROM mercure_ancestors WHERE log = ?", l.settings.Name)
	if err == nil {
		s.lastExtent.Store(&x)
	}
	return x, err
}
