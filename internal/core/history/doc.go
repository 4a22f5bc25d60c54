// Package history answers one question: after this position, what is the next
// record for these selectors, or was one lost? It knows nothing of HTTP, and
// nothing of who is to be woken for a new record.
//
// A [History] is one node's view of one log. It has four parts.
//
//	 dropped │ kept by the store
//	─────────┼───────────────────────────────────────────▶ sequence numbers
//	  table  │ read through pages    │ tail
//	       index ─────────────────────────────────────┘
//
// The tail is the newest records, decoded. The index says where the records of each
// topic and prefix are. Pages are shared reads of what is older than the tail. The
// table remembers, for each topic and prefix, the newest record that was dropped.
//
// # Why a reader cannot skip a record
//
// The journal gives every sequence number an entry, if only a stand-in for a hole.
// Every entry is then in at least one of these places, in any one snapshot:
//
//   - in the tail, if it is after snapshot.base;
//   - in a segment of the index, if it is after index.from and up to index.through,
//     and base <= through;
//   - in the table, if its segment has been retired. That happens only once all of
//     the segment has left both the store and the tail, and the table has it first;
//   - nowhere yet, if it is up to index.from. A reader waits for the index there, and
//     takes whatever the store drops there for its own.
//
// The index and the table go by keys. A record that a subscriber wants has one of
// its keys (see match.Key), and a hole has a key that everyone has. So both may
// name too many records, and never too few. A false candidate costs a read, since
// each is matched for real. A false entry in the table is a gap that need not have
// been.
//
// [Reader.Next] moves forward in three ways only: over dropped records, once
// newestLoss finds none of its own among them or it has said so; to just
// before the next candidate; and over one entry that it has looked at.
//
// # Concurrency
//
// Readers take a snapshot, which never changes, and so they hold nobody up. A
// reader never blocks either. If it needs the store it returns [ErrWait], and its
// waker is told when to try again. It then holds one record at most, and never a page.
package history
