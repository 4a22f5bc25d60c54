package history

import "sync"

// A droppedRecord describes the newest dropped record under a key. The zero value means that there
// is none.
type droppedRecord struct {
	seq uint64
	id  idHash
	key Key
	// idRepeated is true if an earlier record under the key had the same id, so a subscriber that
	// resumes from the id may have received only the earlier one.
	idRepeated bool
}

// newer returns the newer of two records under the same key, with idRepeated updated.
func (r droppedRecord) newer(other droppedRecord) droppedRecord {
	if other.seq < r.seq {
		r, other = other, r
	}
	if r.id.sameID(other.id) && r.seq != 0 {
		other.idRepeated = other.idRepeated || r.idRepeated || r.seq != other.seq
	}
	return other
}

// A bucket holds the newest dropped record for some of the keys that map to it, and an upper bound
// for all its other keys.
type bucket struct {
	records [8]droppedRecord
	// evicted is the highest sequence number of any record that the bucket had no room for.
	evicted uint64
}

// A droppedTable remembers, in a fixed amount of memory, the newest dropped record under each key
// of one retention class. The sequence number that it reports for a key may be too high, but is
// never too low.
type droppedTable struct {
	size int // the number of buckets per kind of key

	mu sync.Mutex
	// buckets is indexed by the kind of key, so that restricted updates cannot evict public ones,
	// which would reveal that they exist. Each slice is allocated when first needed.
	buckets    [restrictedKey + 1][]bucket
	newestHole uint64 // the sequence number of the newest dropped hole
}

func (t *droppedTable) bucket(k Key) *bucket {
	return &t.buckets[k.kind()][uint64(k)*uint64(t.size)>>32]
}

// addSegment adds the records of a segment that is about to be retired.
func (t *droppedTable) addSegment(seg *segment) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for start, end := 0, 0; start < len(seg.keys); start = end {
		k := seg.keys[start]
		for end < len(seg.keys) && seg.keys[end] == k {
			end++
		}
		switch {
		case k == holeKey:
			t.newestHole = max(t.newestHole, seg.seq(seg.ordinals[end-1]))
		case k.kind() != idKey:
			t.put(seg.describeNewest(k, seg.ordinals[start:end]))
		}
	}
}

func (t *droppedTable) put(r droppedRecord) {
	if t.buckets[r.key.kind()] == nil {
		t.buckets[r.key.kind()] = make([]bucket, t.size)
	}
	b := t.bucket(r.key)
	oldest := &b.records[0]
	for i := range b.records {
		old := &b.records[i]
		if old.key == r.key {
			*old = old.newer(r)
			return
		}
		if old.seq < oldest.seq {
			oldest = old
		}
	}
	if r.seq > oldest.seq {
		r, *oldest = *oldest, r
	}
	b.evicted = max(b.evicted, r.seq)
}

// get returns the newest dropped record under a key. If that may have been evicted, the result is
// an upper bound, and has no id.
func (t *droppedTable) get(k Key) droppedRecord {
	t.mu.Lock()
	defer t.mu.Unlock()
	if k == holeKey {
		return droppedRecord{key: k, seq: t.newestHole}
	}
	if t.buckets[k.kind()] == nil {
		return droppedRecord{}
	}
	b := t.bucket(k)
	for _, r := range b.records {
		if r.key == k && r.seq >= b.evicted {
			return r
		}
	}
	return droppedRecord{key: k, seq: b.evicted}
}
