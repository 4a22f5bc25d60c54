package sqlitestore

import (
	"database/sql"
	"time"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/store/internal/shared"
)

// oldestKept returns the time, in Unix milliseconds, before which records have expired. It is 0 if none do.
func oldestKept(r mercure.Retention) int64 {
	if r.Age == 0 {
		return 0
	}
	return max(time.Now().UnixMilli()-r.Age.Milliseconds(), 0)
}

// classLimits are what the retention allows one class.
type classLimits struct {
	count      int
	bytes      int64
	oldestKept int64
}

func limitsOf(c class, r mercure.Retention) classLimits {
	if c == valueClass {
		return classLimits{count: r.Values, bytes: r.ValueBytes}
	}
	return classLimits{count: r.Count, bytes: r.Bytes, oldestKept: oldestKept(r)}
}

// withSlack returns a retention that is a thousandth larger. Reads and the application's transactions drop records only
// once the history is over that, so that nearly all of them have none to drop.
func withSlack(r mercure.Retention) mercure.Retention {
	r.Count = max(r.Count, r.Count+r.Count/1000) // max undoes an overflow
	r.Bytes = max(r.Bytes, r.Bytes+r.Bytes/1000)
	r.Age = max(r.Age, r.Age+r.Age/1000)
	return r
}

// exceededBy reports whether a class is over the count or the size. Its last record never is.
func (limits classLimits) exceededBy(kept classState) bool {
	return kept.Count > 1 && (kept.Count > limits.count || kept.Bytes > limits.bytes)
}

// needsTrim reports whether the history is over the retention and its slack. An error is left for a write to report.
func (l *log) needsTrim() bool {
	retention, err := l.settings.RetentionInEffect(l.savedRetention)
	if err != nil {
		return false
	}
	for _, c := range []class{updateClass, presenceClass} {
		limits := limitsOf(c, withSlack(retention))
		if limits.exceededBy(*l.of(c)) {
			return true
		}
		if limits.oldestKept == 0 || l.of(c).Count == 0 {
			continue
		}
		var at int64
		err := l.queryRow("SELECT at FROM mercure_records WHERE log = ? AND class = ? ORDER BY seq LIMIT 1", l.settings.Name, c).Scan(&at)
		if err == nil && at < limits.oldestKept {
			return true
		}
	}
	return false
}

// trim applies the retention, and reports whether the history has more to drop. Values are evicted only by a
// transaction that sets or removes one.
func (l *log) trim() (more bool, err error) {
	retention, err := l.settings.RetentionInEffect(l.savedRetention)
	if err != nil {
		return false, err
	}
	if l.changedValues {
		if _, err := l.trimClass(valueClass, limitsOf(valueClass, retention)); err != nil {
			return false, err
		}
	}
	if l.inApplicationTx && !l.needsTrim() {
		return false, nil
	}
	for _, c := range []class{updateClass, presenceClass} {
		stopped, err := l.trimClass(c, limitsOf(c, retention))
		if err != nil {
			return false, err
		}
		more = more || stopped
	}
	return more, nil
}

// trimClass drops a class's oldest records while the limits do not allow them. To hold the write lock only
// briefly it drops a bounded amount, and reports whether it stopped for that reason.
func (l *log) trimClass(c class, limits classLimits) (stopped bool, err error) {
	kept := *l.of(c)
	if !limits.exceededBy(kept) && (limits.oldestKept == 0 || kept.Count == 0) {
		return false, nil
	}
	recordsLeft, bytesLeft, ranOut := shared.TrimRecords+l.newRecords, shared.TrimBytes+l.newBytes, true
	err = l.eachRow(func(rows *sql.Rows) (more bool, err error) {
		var (
			seq  uint64
			at   int64
			size int
		)
		if err := rows.Scan(&seq, &at, &size); err != nil {
			return false, err
		}
		isDue := limits.exceededBy(kept) || at < limits.oldestKept
		stopped = isDue && (recordsLeft <= 0 || bytesLeft <= 0)
		if !isDue || stopped {
			ranOut = false
			return false, nil
		}
		kept = classState{Count: kept.Count - 1, Bytes: kept.Bytes - int64(size), Dropped: seq}
		recordsLeft, bytesLeft = recordsLeft-1, bytesLeft-size
		return true, nil
	}, "SELECT seq, at, length(data) FROM mercure_records WHERE log = ? AND class = ? ORDER BY seq", l.settings.Name, c)
	switch {
	case err != nil:
		return false, err
	case ranOut && kept.Count != 0:
		// Someone has changed the rows by hand, so the counts are no reason to drop what is left.
		return true, l.recount(c)
	case kept == *l.of(c):
		return false, nil
	}
	*l.of(c) = kept
	return stopped, l.exec("DELETE FROM mercure_records INDEXED BY mercure_records_seq WHERE log = ? AND class = ? AND seq <= ?", l.settings.Name, c, kept.Dropped)
}
