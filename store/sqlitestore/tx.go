package sqlitestore

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/mercure/mercure"
)

// InTx returns a publisher whose updates reach subscribers if and only if tx commits, in
// the order of the commits. It validates updates as [mercure.Hub.Publish] does, and refuses
// ephemeral ones. hub must use this store's log, and tx must be on the store's database. Do
// not call hub.Publish inside a write transaction, because it would wait for the lock that
// the transaction holds.
//
// Publishing is a write, so tx holds the database's write lock from then until it ends. The
// connection's busy timeout limits the wait for that lock, and the context does not. If
// Publish fails after it has begun to change the log, for example on a full disk, it rolls
// tx back.
func (s *Store) InTx(hub *mercure.Hub, tx *sql.Tx) mercure.Publisher { return txPublisher{s, hub, tx} }

type txPublisher struct {
	store *Store
	hub   *mercure.Hub
	tx    *sql.Tx
}

func (p txPublisher) Publish(ctx context.Context, u mercure.Update) (string, error) {
	if p.hub == nil || p.tx == nil {
		return "", withAdvice(errors.New("InTx was given a nil hub or transaction"))
	}
	r, err := p.hub.NewRecord(u)
	if err != nil {
		return "", err
	}
	if err := ctx.Err(); err != nil {
		return "", withAdvice(err)
	}
	if err := p.append(r); err != nil {
		return "", withAdvice(err)
	}
	return r.ID, nil
}

func (p txPublisher) append(r mercure.Record) error {
	unlock := p.store.txLocks.lock(p.tx)
	defer unlock()
	q := session{p.tx}
	if _, err := q.ensureBusyTimeout(); err != nil {
		return err
	}
	if q.exec(beginRead) == nil {
		_ = q.exec("ROLLBACK")
		return errors.New("SQLite has already rolled the transaction back, as it does after a statement is canceled or fails in some ways")
	}
	l, err := p.lockLog(q)
	if err != nil {
		return err
	}
	l.inApplicationTx = true
	if _, err := l.update(func(l *log) error { return l.append([]mercure.Record{r}) }); err != nil {
		if errors.Is(p.tx.Rollback(), sql.ErrTxDone) {
			return fmt.Errorf("the transaction ended before Publish returned: %w", err)
		}
		return fmt.Errorf("the transaction has been rolled back: %w", err)
	}
	p.store.watcher.expect(l.mark)
	return nil
}

// lockLog takes the write lock for the application's transaction. SQLite's busy timeout does the waiting, except in
// shared-cache mode, where a table that another connection is reading is an error at once.
func (p txPublisher) lockLog(q session) (*log, error) {
	began := time.Now()
	for {
		l, err := p.store.lockLog(q)
		switch waited := time.Since(began); {
		case !isLocked(err):
			return l, err
		case strings.Contains(err.Error(), "table is locked") && waited < 5*time.Second:
			time.Sleep(200 * time.Microsecond)
		case waited < 100*time.Millisecond:
			return nil, fmt.Errorf("%w; a transaction that has only read cannot wait for the write lock, so add _txlock=immediate to the data source name", err)
		default:
			return nil, fmt.Errorf("%w; another transaction held the write lock for %v", err, waited.Round(time.Millisecond))
		}
	}
}

// txLocks makes goroutines that publish in the same transaction take turns, since an append is several
// statements. The database's write lock does that for different transactions. The zero value is ready to use.
type txLocks struct {
	// held maps each *sql.Tx that is locked to a chan struct{}, which is closed when it is unlocked.
	held sync.Map
}

func (locks *txLocks) lock(tx *sql.Tx) (unlock func()) {
	unlocked := make(chan struct{})
	for {
		other, isHeld := locks.held.LoadOrStore(tx, unlocked)
		if !isHeld {
			break
		}
		<-other.(chan struct{})
	}
	return func() {
		locks.held.Delete(tx)
		close(unlocked)
	}
}
