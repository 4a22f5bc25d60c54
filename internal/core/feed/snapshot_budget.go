package feed

// A snapshot keeps values in memory after they have been replaced. Any subscriber may hold a small one.
// Larger ones come out of a budget that all the node's subscribers share.

// reserveSnapshot reports whether the subscriber may hold a snapshot of some weight. It holds no other.
func (s *Subscriber) reserveSnapshot(weight int) bool {
	f := s.view.feed
	sizes := &f.config.History.Sizes
	if weight <= sizes.HeldSnapshotBytes {
		return true
	}
	total := f.snapshotWeight.Add(int64(weight))
	s.snapshotWeight.Store(int64(weight))
	// If the subscriber has ended, Close may have come too early to release this.
	if total > int64(sizes.SharedSnapshotBytes) || s.Reason() != 0 {
		s.releaseSnapshot()
		return false
	}
	return true
}

// releaseSnapshot gives back what the subscriber has reserved, if anything. Any goroutine may call it.
func (s *Subscriber) releaseSnapshot() {
	if weight := s.snapshotWeight.Swap(0); weight != 0 {
		s.view.feed.snapshotWeight.Add(-weight)
	}
}
