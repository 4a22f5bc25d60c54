// Package current knows the current value of each topic, for one node and one log. It
// knows nothing of subscribers, nor of HTTP.
//
// The store keeps the values. A [Table] reads them once, and from then on applies the
// log's retained updates. So it agrees with the log at each record that the node has
// followed, and a [Snapshot] is exact for its place in the log.
//
// # Loading
//
// The store's values change while they are read, page by page. The table takes those that
// are not newer than the head at which it began, and then applies the log since. A value
// that a page lacked was replaced or evicted by a record in the store's log at that time,
// so the table is ready once the node has followed that far. If the node misses a record,
// or cannot read one, the table loads again.
//
// # Snapshots
//
// Values are filed in lists, by the keys of their topics. A list is only appended to, or
// replaced by a copy, and a value that is replaced stays in it with a note of when. So a
// snapshot is the lists that its selectors name, as they were: it copies nothing, holds no
// lock, and costs what may match.
package current
