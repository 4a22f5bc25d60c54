package boltstore

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"time"

	"go.etcd.io/bbolt"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/store/internal/shared"
)

// The layout is described in docs/formats.md.
const format = "1"

var (
	rootBucket       = []byte("mercure")
	formatKey        = []byte("format")
	probeKey         = []byte("probe")
	stateKey         = []byte("state")
	retentionKey     = []byte("retention")
	idsBucket        = []byte("ids")
	classBucketNames = [2][]byte{[]byte("updates"), []byte("presence")}
)

func logBucket(name string) []byte { return []byte("log:" + name) }

// state is what a log stores under stateKey. Its retention classes are updates (0) and presence records (1).
type state struct {
	Epoch     uint64      `json:"epoch"`
	Head      uint64      `json:"head"`
	Ancestors [][2]uint64 `json:"ancestors"`
	Classes   [2]struct {
		Count   int    `json:"count"`
		Bytes   int64  `json:"bytes"`
		Dropped uint64 `json:"dropped"`
	} `json:"lanes"`
}

// A log is one named log, within one transaction.
type log struct {
	state
	bucket, ids  *bbolt.Bucket
	classBuckets [2]*bbolt.Bucket
	values       values
	// The number and total size of the records that this transaction has appended.
	newRecords, newBytes int
}

func createLog(tx *bbolt.Tx, name string) error {
	root, err := tx.CreateBucketIfNotExists(rootBucket)
	if err != nil || root.Bucket(logBucket(name)) != nil {
		return err
	}
	bucket, err := root.CreateBucket(logBucket(name))
	if err != nil {
		return err
	}
	for _, name := range [][]byte{idsBucket, classBucketNames[0], classBucketNames[1]} {
		if _, err := bucket.CreateBucket(name); err != nil {
			return err
		}
	}
	return errors.Join(root.Put(formatKey, []byte(format)), bucket.Put(stateKey, []byte("{}")))
}

func openLog(tx *bbolt.Tx, name string) (*log, error) {
	b := tx.Bucket(rootBucket).Bucket(logBucket(name))
	l := &log{bucket: b, ids: b.Bucket(idsBucket), classBuckets: [2]*bbolt.Bucket{b.Bucket(classBucketNames[0]), b.Bucket(classBucketNames[1])}}
	return l, errors.Join(json.Unmarshal(b.Get(stateKey), &l.state), l.values.open(b))
}

func (l *log) save() error {
	text, err := json.Marshal(l.state)
	if err != nil {
		return err
	}
	return l.bucket.Put(stateKey, text)
}

func (l *log) newEpoch() {
	if l.Epoch != 0 {
		l.Ancestors = append(l.Ancestors[max(len(l.Ancestors)+1-shared.MaxAncestors, 0):], [2]uint64{l.Epoch, l.Head})
	}
	l.Epoch = shared.NewEpoch()
}

func (l *log) extent() mercure.Extent {
	x := mercure.Extent{Epoch: l.Epoch, Head: l.Head, Dropped: l.Classes[0].Dropped, DroppedPresence: l.Classes[1].Dropped, Ancestors: map[uint64]uint64{}, Evicted: l.values.Evicted}
	for _, a := range l.Ancestors {
		x.Ancestors[a[0]] = a[1]
	}
	return x
}

func seqKey(seq uint64) []byte { return binary.BigEndian.AppendUint64(nil, seq) }

// idKey sorts the records of one id together, oldest first.
func idKey(id []byte, key []byte) []byte { return bytes.Join([][]byte{id, key}, []byte{0}) }

// A storedRecord is a record as the file holds it: a checksum, the time, the id's length, the id and the data.
type storedRecord []byte

const recordHeaderSize = 4 + 8 + 2

func encodeRecord(r mercure.Record, at time.Time) storedRecord {
	v := binary.BigEndian.AppendUint64(make([]byte, 4, recordHeaderSize+len(r.ID)+len(r.Data)), uint64(at.UnixMilli()))
	v = append(append(binary.BigEndian.AppendUint16(v, uint16(len(r.ID))), r.ID...), r.Data...)
	binary.BigEndian.PutUint32(v, crc32.ChecksumIEEE(v[4:]))
	return v
}

func (v storedRecord) check(key []byte) error {
	if len(key) != 8 || len(v) < recordHeaderSize || binary.BigEndian.Uint32(v) != crc32.ChecksumIEEE(v[4:]) {
		return fmt.Errorf("the record %x fails its checksum", key)
	}
	return nil
}

func (v storedRecord) id() []byte   { return v[recordHeaderSize:][:binary.BigEndian.Uint16(v[12:])] }
func (v storedRecord) data() []byte { return v[recordHeaderSize+len(v.id()):] }

func (v storedRecord) olderThan(age time.Duration) bool {
	return age > 0 && time.Since(time.UnixMilli(int64(binary.BigEndian.Uint64(v[4:])))) > age
}

// keeps reports whether a record has the id, and is not older than maxAge.
func (l *log) keeps(id string, maxAge time.Duration) bool {
	prefix, c := idKey([]byte(id), nil), l.ids.Cursor()
	for key, _ := c.Seek(prefix); bytes.HasPrefix(key, prefix); key, _ = c.Next() {
		for _, bucket := range l.classBuckets {
			if v := bucket.Get(key[len(prefix):]); v != nil && !storedRecord(v).olderThan(maxAge) {
				return true
			}
		}
	}
	return false
}

func (l *log) append(records []mercure.Record, maxAge time.Duration) error {
	now := time.Now()
	for i, r := range records {
		if r.Unique && l.keeps(r.ID, maxAge) {
			records[i].Seq = 0
			continue
		}
		class := 0
		if r.Presence {
			class = 1
		}
		l.Head++
		l.newRecords++
		l.newBytes += len(r.Data)
		l.Classes[class].Count++
		l.Classes[class].Bytes += int64(len(r.Data))
		records[i].Seq = l.Head
		key := seqKey(l.Head)
		l.classBuckets[class].FillPercent = 1 // keys arrive in order
		l.ids.FillPercent = 0.9               // generated ids arrive nearly in order
		if err := l.classBuckets[class].Put(key, encodeRecord(r, now)); err != nil {
			return err
		}
		if r.Key != "" {
			if err := l.values.apply(records[i], now); err != nil {
				return err
			}
		}
		if r.ID == "" {
			continue
		}
		if err := l.ids.Put(idKey([]byte(r.ID), key), nil); err != nil {
			return err
		}
	}
	return nil
}

// expired reports whether the retention drops the oldest record of a retention class.
func (l *log) expired(class int, oldest storedRecord, r mercure.Retention) bool {
	kept := l.Classes[class]
	return kept.Count > 1 && (kept.Count > r.Count || kept.Bytes > r.Bytes) || oldest.olderThan(r.Age)
}

// needsTrim reports whether trim has something to do.
func (l *log) needsTrim(r mercure.Retention) bool {
	for i, bucket := range l.classBuckets {
		if _, v := bucket.Cursor().First(); v != nil && l.expired(i, v, r) {
			return true
		}
	}
	return false
}

func (l *log) trim(r mercure.Retention) error {
	for i, bucket := range l.classBuckets {
		// Deleting under a cursor makes it skip, so the keys are gathered first.
		var toDelete [][2][]byte
		class := &l.Classes[i]
		c := bucket.Cursor()
		bytesLeft := shared.TrimBytes + l.newBytes
		for key, v := c.First(); key != nil; key, v = c.Next() {
			if !l.expired(i, v, r) || len(toDelete) == shared.TrimRecords+l.newRecords || bytesLeft <= 0 {
				break
			}
			bytesLeft -= len(storedRecord(v).data())
			class.Count--
			class.Bytes -= int64(len(storedRecord(v).data()))
			class.Dropped = binary.BigEndian.Uint64(key)
			toDelete = append(toDelete, [2][]byte{key, idKey(storedRecord(v).id(), key)})
		}
		for _, keys := range toDelete {
			if err := errors.Join(bucket.Delete(keys[0]), l.ids.Delete(keys[1])); err != nil {
				return err
			}
		}
	}
	return nil
}

func (l *log) read(r mercure.Range) (records []mercure.Record, err error) {
	var (
		cursors      [2]*bbolt.Cursor
		keys, values [2][]byte
	)
	for i, bucket := range l.classBuckets {
		cursors[i] = bucket.Cursor()
		keys[i], values[i] = cursors[i].Seek(seqKey(min(r.After, l.Head) + 1))
	}
	for (keys[0] != nil || keys[1] != nil) && len(records) < r.Count && r.Bytes > 0 {
		i := 0
		if keys[0] == nil || keys[1] != nil && bytes.Compare(keys[1], keys[0]) < 0 {
			i = 1
		}
		v := storedRecord(values[i])
		if err := v.check(keys[i]); err != nil {
			return nil, err
		}
		records = append(records, mercure.Record{Seq: binary.BigEndian.Uint64(keys[i]), ID: string(v.id()), Data: string(v.data()), Presence: i == 1})
		r.Bytes -= len(v.data())
		keys[i], values[i] = cursors[i].Next()
	}
	return records, nil
}

func (l *log) find(id string) uint64 {
	prefix := idKey([]byte(id), nil)
	key, _ := l.ids.Cursor().Seek(prefix)
	if rest, ok := bytes.CutPrefix(key, prefix); ok && len(rest) == 8 {
		return binary.BigEndian.Uint64(rest)
	}
	return 0
}
