// Package current knows the current value of each topic, for one node and one log. It
// knows nothing of subscribers, nor of HTTP.
//
// The store keeps the values. A [Table] reads them once, and from then on applies the
// log's retained updates. So it agrees with the log at each record that the node has
// followed, and a [Snapshot] is exact for its position in the log.
//
// # Loading
//
// The store's values change while they are read, page by page. The table takes those that
// are not newer than the head at which it began, and then applies the log from that head on.
// A value that a page lacked had been replaced or evicted by a record in the store's log at
// that time, so the table is ready once the node has followed the log that far. If the node
// misses a record, or cannot read one, the table loads again.
//
// # Snapshots
//
// Values are filed in lists, under the same keys as in the history's index. A list is only
// appended to, or replaced by a copy, and a value that is replaced stays in it for a while,
// marked with when that happened. So a snapshot is the lists that some keys name, as they
// were: it copies nothing, holds no lock, and costs in proportion to what may match.
//
// A snapshot keeps its values in memory after they have been replaced, so a subscriber that
// holds one while its client stalls must account for that.
package current
