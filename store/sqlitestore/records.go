package sqlitestore

import (
	"database/sql"
	"errors"
	"time"

	"github.com/mercure/mercure"
)

// append adds records after the head, and sets their Seq.
func (l *log) append(records []mercure.Record) error {
	retention, err := l.settings.RetentionInEffect(l.savedRetention)
	if err != nil {
		return err
	}
	for i, r := range records {
		records[i].Seq = 0
		if r.Unique {
			earlier, err := l.find(r.ID, oldestKept(retention))
			if err != nil {
				return err
			}
			if earlier != 0 {
				continue
			}
		}
		l.Head++
		l.newRecords++
		l.newBytes += len(r.Data)
		records[i].Seq = l.Head
		c := updateClass
		if r.Presence {
			c = presenceClass
		}
		if err := l.insert(c, r.ID, r.Data); err != nil {
			return err
		}
		if r.Key != "" {
			if err := l.changeValue(r); err != nil {
				return err
			}
		}
	}
	return nil
}

// insert adds a row at the head.
func (l *log) insert(c class, id, data string) error {
	l.of(c).Count++
	l.of(c).Bytes += int64(len(data))
	return l.exec("INSERT INTO mercure_insert VALUES (?, ?, ?, ?, ?, ?)",
		l.settings.Name, c, l.Head, time.Now().UnixMilli(), sql.Null[[]byte]{V: []byte(id), Valid: id != ""}, []byte(data))
}

// changeValue sets or removes the value of the record at the head. A value's id is a zero byte and its key.
func (l *log) changeValue(r mercure.Record) error {
	id := "\x00" + r.Key
	var size int64
	switch err := l.queryRow("DELETE FROM mercure_records INDEXED BY mercure_records_id WHERE log = ? AND id = ? RETURNING length(data)", l.settings.Name, []byte(id)).Scan(&size); {
	case err == nil:
		l.Values.Count--
		l.Values.Bytes -= size
	case !errors.Is(err, sql.ErrNoRows):
		return err
	}
	l.changedValues = true
	if r.Remove {
		return nil
	}
	return l.insert(valueClass, id, r.Data)
}

// find returns the sequence number of the oldest record with an id that was stored since a time in Unix milliseconds, or 0.
func (l *log) find(id string, since int64) (seq uint64, err error) {
	err = l.queryRow("SELECT seq FROM mercure_records INDEXED BY mercure_records_id WHERE log = ? AND id = ? AND at >= ? ORDER BY seq LIMIT 1", l.settings.Name, []byte(id), since).Scan(&seq)
	if errors.Is(err, sql.ErrNoRows) {
		return 0, nil
	}
	return seq, err
}

// The queries of read. SQLite merges the two classes as it goes, so it reads no more rows than are asked for.
const (
	selectRecordsSQL = `SELECT seq, class, id, data FROM mercure_records WHERE log = ?1 AND class = 1 AND seq > ?2
		UNION ALL SELECT seq, class, id, data FROM mercure_records WHERE log = ?1 AND class = 2 AND seq > ?2 ORDER BY seq`
	selectValuesSQL = `SELECT seq, class, NULL, data FROM mercure_records WHERE log = ?1 AND class = 3 AND seq > ?2 ORDER BY seq`
)

func (l *log) read(query string, r mercure.Range) (records []mercure.Record, err error) {
	if r.After >= l.Head || r.Count <= 0 || r.Bytes <= 0 {
		return nil, nil
	}
	err = l.eachRow(func(rows *sql.Rows) (more bool, err error) {
		var (
			seq      uint64
			c        class
			id, data sql.RawBytes
		)
		if err := rows.Scan(&seq, &c, &id, &data); err != nil || seq > l.Head {
			return false, err
		}
		records = append(records, mercure.Record{Seq: seq, ID: string(id), Data: string(data), Presence: c == presenceClass})
		r.Bytes -= len(data)
		return len(records) < r.Count && r.Bytes > 0, nil
	}, query, l.settings.Name, r.After)
	return records, err
}
