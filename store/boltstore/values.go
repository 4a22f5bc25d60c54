package boltstore

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"go.etcd.io/bbolt"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/store/internal/shared"
)

var (
	valuesBucket = []byte("values")
	keysBucket   = []byte("keys")
	// valueStatsKey is separate from stateKey, which the first release rewrites with only the fields that it knows.
	valueStatsKey = []byte("tally")
)

// values are a log's current values, within one transaction.
type values struct {
	Count   int    `json:"count"`
	Bytes   int64  `json:"bytes"`
	Evicted uint64 `json:"evicted"`

	log *bbolt.Bucket
	// bySeq holds each value as a record whose id is the value's key. byKey maps a key to its
	// sequence number. Both are nil until the first value is set.
	bySeq, byKey *bbolt.Bucket
	changed      bool
}

func (vs *values) open(log *bbolt.Bucket) error {
	vs.log, vs.bySeq, vs.byKey = log, log.Bucket(valuesBucket), log.Bucket(keysBucket)
	if vs.bySeq == nil {
		return nil
	}
	return json.Unmarshal(log.Get(valueStatsKey), vs)
}

// apply sets or removes the value of a record, which must have a Key and a Seq.
func (vs *values) apply(r mercure.Record, at time.Time) (err error) {
	if vs.bySeq == nil {
		var keysErr error
		vs.bySeq, err = vs.log.CreateBucket(valuesBucket)
		vs.byKey, keysErr = vs.log.CreateBucket(keysBucket)
		if err := errors.Join(err, keysErr); err != nil {
			return err
		}
	}
	vs.changed = true
	if old := vs.byKey.Get([]byte(r.Key)); old != nil {
		err = vs.remove(old)
	}
	if err != nil || r.Remove {
		return err
	}
	vs.Count++
	vs.Bytes += int64(len(r.Data))
	stored := encodeRecord(mercure.Record{ID: r.Key, Data: r.Data}, at)
	return errors.Join(vs.bySeq.Put(seqKey(r.Seq), stored), vs.byKey.Put([]byte(r.Key), seqKey(r.Seq)))
}

func (vs *values) remove(seq []byte) error {
	v := storedRecord(vs.bySeq.Get(seq))
	vs.Count--
	vs.Bytes -= int64(len(v.data()))
	return errors.Join(vs.bySeq.Delete(seq), vs.byKey.Delete(v.id()))
}

// evictAndSave evicts the oldest values while they exceed the retention, but at most
// TrimRecords + appended of them. It then saves the counters.
func (vs *values) evictAndSave(r mercure.Retention, appended int) error {
	if !vs.changed {
		return nil
	}
	for left := shared.TrimRecords + appended; left > 0 && vs.Count > 1 && (vs.Count > r.Values || vs.Bytes > r.ValueBytes); left-- {
		oldest, _ := vs.bySeq.Cursor().First()
		vs.Evicted = binary.BigEndian.Uint64(oldest)
		if err := vs.remove(oldest); err != nil {
			return err
		}
	}
	text, err := json.Marshal(vs)
	if err != nil {
		return err
	}
	return vs.log.Put(valueStatsKey, text)
}

// read returns the values in a range. r.After must not be past the log's head.
func (vs *values) read(r mercure.Range) (records []mercure.Record, err error) {
	if vs.bySeq == nil {
		return nil, nil
	}
	c := vs.bySeq.Cursor()
	for key, v := c.Seek(seqKey(r.After + 1)); key != nil && len(records) < r.Count && r.Bytes > 0; key, v = c.Next() {
		if err := storedRecord(v).check(key); err != nil {
			return nil, err
		}
		records = append(records, mercure.Record{Seq: binary.BigEndian.Uint64(key), Data: string(storedRecord(v).data())})
		r.Bytes -= len(storedRecord(v).data())
	}
	return records, nil
}

func (vs *values) verify() error {
	if vs.bySeq == nil {
		return nil
	}
	var stored, indexed int
	err := walk(vs.bySeq, func(key, v []byte) error {
		stored++
		return storedRecord(v).check(key)
	})
	if err != nil {
		return err
	}
	err = walk(vs.byKey, func(key, seq []byte) error {
		indexed++
		if v := storedRecord(vs.bySeq.Get(seq)); v == nil || string(v.id()) != string(key) {
			return errors.New("a current value is out of place")
		}
		return nil
	})
	if err == nil && (stored != vs.Count || indexed != vs.Count) {
		err = fmt.Errorf("it has %d current values and %d keys, and should have %d", stored, indexed, vs.Count)
	}
	return err
}
