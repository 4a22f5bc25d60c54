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
	rootBucket  = []byte("mercure")
	formatKey   = []byte("format")
	probeKey    = []byte("probe")
	stateKey    = []byte("state")
	idsBucket   = []byte("ids")
	laneBuckets = [2][]byte{[]byte("updates"), []byte("presence")}
)

func logBucket(name string) []byte { return []byte("log:" + name) }

type state struct {
	Epoch     uint64      `json:"epoch"`
	Head      uint64      `json:"head"`
	Ancestors [][2]uint64 `json:"ancestors"`
	Lanes     [2]struct {
		Count   int    `json:"count"`
		Bytes   int64  `json:"bytes"`
		Dropped uint64 `json:"dropped"`
	} `json:"lanes"`
}

// A log is one named log, within one transaction.
type log struct {
	state
	bucket, ids *bbolt.Bucket
	lanes       [2]*bbolt.Bucket
	values      values
	// What this transaction has appended.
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
	for _, name := range [][]byte{idsBucket, laneBuckets[0], laneBuckets[1]} {
		if _, err := bucket.CreateBucket(name); err != nil {
			return err
		}
	}
	return errors.Join(root.Put(formatKey, []byte(format)), bucket.Put(stateKey, []byte("{}")))
}

func openLog(tx *bbolt.Tx, name string) (*log, error) {
	b := tx.Bucket(rootBucket).Bucket(logBucket(name))
	l := &log{bucket: b, ids: b.Bucket(idsBucket), lanes: [2]*bbolt.Bucket{b.Bucket(laneBuckets[0]), b.Bucket(laneBuckets[1])}}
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
	x := mercure.Extent{Epoch: l.Epoch, Head: l.Head, Dropped: l.Lanes[0].Dropped, DroppedPresence: l.Lanes[1].Dropped, Ancestors: map[uint64]uint64{}, Evicted: l.values.Evicted}
	for _, a := range l.Ancestors {
		x.Ancestors[a[0]] = a[1]
	}
	return x
}

func seqKey(seq uint64) []byte { return binary.BigEndian.AppendUint64(nil, seq) }

// idKey sorts the records of one id together, oldest first.
func idKey(id []byte, key []byte) []byte { return bytes.Join([][]byte{id, key}, []byte{0}) }

// A value is a stored record: a checksum, the time, the id's length, the id and the data.
type value []byte

const valueHeader = 4 + 8 + 2

func newValue(r mercure.Record, at time.Time) value {
	v := binary.BigEndian.AppendUint64(make([]byte, 4, valueHeader+len(r.ID)+len(r.Data)), uint64(at.UnixMilli()))
	v = append(append(binary.BigEndian.AppendUint16(v, uint16(len(r.ID))), r.ID...), r.Data...)
	binary.BigEndian.PutUint32(v, crc32.ChecksumIEEE(v[4:]))
	return v
}

func (v value) check(key []byte) error {
	if len(key) != 8 || len(v) < valueHeader || binary.BigEndian.Uint32(v) != crc32.ChecksumIEEE(v[4:]) {
		return fmt.Errorf("the record %x fails its checksum", key)
	}
	return nil
}

func (v value) id() []byte   { return v[valueHeader:][:binary.BigEndian.Uint16(v[12:])] }
func (v value) data() []byte { return v[valueHeader+len(v.id()):] }

func (v value) older(age time.Duration) bool {
	return age > 0 && time.Since(time.UnixMilli(int64(binary.BigEndian.Uint64(v[4:])))) > age
}

func (l *log) append(records []mercure.Record) error {
	now := time.Now()
	for i, r := range records {
		lane := 0
		if r.Presence {
			lane = 1
		}
		l.Head++
		l.newRecords, l.newBytes = l.newRecords+1, l.newBytes+len(r.Data)
		l.Lanes[lane].Count++
		l.Lanes[lane].Bytes += int64(len(r.Data))
		records[i].Seq = l.Head
		key := seqKey(l.Head)
		l.lanes[lane].FillPercent, l.ids.FillPercent = 1, 0.9 // keys come in order, and minted ids nearly
		if err := l.lanes[lane].Put(key, newValue(r, now)); err != nil {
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

// expired reports whether the retention drops the oldest record of a lane.
func (l *log) expired(lane int, oldest value, r mercure.Retention) bool {
	kept := l.Lanes[lane]
	return kept.Count > 1 && (kept.Count > r.Count || kept.Bytes > r.Bytes) || oldest.older(r.Age)
}

// due reports whether trim has something to do.
func (l *log) due(r mercure.Retention) bool {
	for i, lane := range l.lanes {
		if _, v := lane.Cursor().First(); v != nil && l.expired(i, v, r) {
			return true
		}
	}
	return false
}

func (l *log) trim(r mercure.Retention) error {
	for i, bucket := range l.lanes {
		// Deleting under a cursor makes it skip, so the keys are gathered first.
		var doomed [][2][]byte
		lane, c, bytesLeft := &l.Lanes[i], bucket.Cursor(), shared.TrimBytes+l.newBytes
		for key, v := c.First(); key != nil; key, v = c.Next() {
			if !l.expired(i, v, r) || len(doomed) == shared.TrimRecords+l.newRecords || bytesLeft <= 0 {
				break
			}
			bytesLeft -= len(value(v).data())
			lane.Count--
			lane.Bytes -= int64(len(value(v).data()))
			lane.Dropped = binary.BigEndian.Uint64(key)
			doomed = append(doomed, [2][]byte{key, idKey(value(v).id(), key)})
		}
		for _, keys := range doomed {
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
	for i, lane := range l.lanes {
		cursors[i] = lane.Cursor()
		keys[i], values[i] = cursors[i].Seek(seqKey(min(r.After, l.Head) + 1))
	}
	for (keys[0] != nil || keys[1] != nil) && len(records) < r.Count && r.Bytes > 0 {
		i := 0
		if keys[0] == nil || keys[1] != nil && bytes.Compare(keys[1], keys[0]) < 0 {
			i = 1
		}
		v := value(values[i])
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
