package resumable

import "time"

// A buffer is what this node has of a stream. Streams.mu guards it.
type buffer struct {
	data []byte // from the stream's start; it is only appended to, until it is evicted
	// size is how long the stream is known to be. It is ahead of data while a mirror catches up.
	size int64
	// end is nil while the stream is open, and then io.EOF or why it was cut short. Once it is set, size is final.
	end     error
	changed signal

	users     int       // readers, and calls of Cancel
	readAt    time.Time // when a reader last took bytes, or else when the buffer was first charged
	isEvicted bool      // its data has been dropped to stay within the limit
}

// isComplete reports whether the buffer has all that there will be.
func (b *buffer) isComplete() bool { return b.end != nil && int64(len(b.data)) == b.size }

// chargeCopy counts the present size of a buffer that only readers keep in memory. If all of those are over the
// limit, it evicts the ones that have gone unread for longest.
func (s *Streams) chargeCopy(b *buffer) {
	if b.readAt.IsZero() {
		b.readAt = time.Now()
	}
	s.copyBytes += int64(len(b.data)) - s.copies[b]
	s.copies[b] = int64(len(b.data))
	for s.copyBytes > s.maxTotalBytes {
		var oldest *buffer
		for other, size := range s.copies {
			if size > 0 && (oldest == nil || other.readAt.Before(oldest.readAt)) {
				oldest = other
			}
		}
		s.refundCopy(oldest)
		oldest.data, oldest.size, oldest.end, oldest.isEvicted = nil, 0, errTooLarge, true
		oldest.changed.notify()
	}
}

// refundCopy stops counting a buffer.
func (s *Streams) refundCopy(b *buffer) {
	s.copyBytes -= s.copies[b]
	delete(s.copies, b)
}
