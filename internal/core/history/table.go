package history

import "sync"

// A mark is the newest dropped record under a key. The zero mark is none.
type mark struct {
	seq uint64
	id  idHash
	key key
	// repeated says that an earlier record under the key had the same id, so that
	// whoever resumes from it may have had only that one.
	repeated bool
}

// with returns the newer of two marks of one key.
func (m mark) with(other mark) mark {
	if other.seq < m.seq {
		m, other = other, m
	}
	if m.id.is(other.id) && m.seq != 0 {
		other.repeated = other.repeated || m.repeated || m.seq != other.seq
	}
	return other
}

// A bucket has the marks of some keys, and an upper bound for all others of its own.
type bucket struct {
	marks [8]mark
	// evicted is the newest mark that there was no room for.
	evicted uint64
}

// A table remembers what one lane has dropped, in a fixed space. What it says of a
// key is never older than the truth.
type table struct {
	size int // buckets of each kind

	mu sync.Mutex
	// buckets are by kind of key, so that restricted updates cannot crowd public ones
	// out, and show in that way. They are made when first needed.
	buckets [restrictedKey + 1][]bucket
	hole    uint64 // the newest
}

func (t *table) bucket(k key) *bucket { return &t.buckets[k.kind()][uint64(k)*uint64(t.size)>>32] }

// absorb takes in a segment that is about to be retired.
func (t *table) absorb(seg *segment) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for start, end := 0, 0; start < len(seg.keys); start = end {
		k := seg.keys[start]
		for end < len(seg.keys) && seg.keys[end] == k {
			end++
		}
		switch {
		case k == holeKey:
			t.hole = max(t.hole, seg.seq(seg.ordinals[end-1]))
		case k.kind() != idKey:
			t.put(seg.mark(k, seg.ordinals[start:end]))
		}
	}
}

func (t *table) put(m mark) {
	if t.buckets[m.key.kind()] == nil {
		t.buckets[m.key.kind()] = make([]bucket, t.size)
	}
	b := t.bucket(m.key)
	oldest := &b.marks[0]
	for i := range b.marks {
		old := &b.marks[i]
		if old.key == m.key {
			*old = old.with(m)
			return
		}
		if old.seq < oldest.seq {
			oldest = old
		}
	}
	if m.seq > oldest.seq {
		m, *oldest = *oldest, m
	}
	b.evicted = max(b.evicted, m.seq)
}

// get returns the mark of a key. If that may have been evicted, it has no id.
func (t *table) get(k key) mark {
	t.mu.Lock()
	defer t.mu.Unlock()
	if k == holeKey {
		return mark{key: k, seq: t.hole}
	}
	if t.buckets[k.kind()] == nil {
		return mark{}
	}
	b := t.bucket(k)
	for _, m := range b.marks {
		if m.key == k && m.seq >= b.evicted {
			return m
		}
	}
	return mark{key: k, seq: b.evicted}
}
