// Package history answers one question: after this position, what is the next
// record for these selectors, or was one lost? It knows nothing of HTTP, and
// nothing of which subscribers to wake for a new record.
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
// The journal gives every sequence number an entry, if only a placeholder for a hole. Ephemeral
// updates are kept in a list of their own, and readers pass over them. Every other entry is in at least one of these places, in any one snapshot:
//
//   - in the tail, if it is after snapshot.base;
//   - in a segment of the index, if it is after index.from and up to index.through,
//     and base <= through;
//   - in the table, if its segment has been retired. That happens only once all of
//     the segment has left both the store and the tail, and the table has it first;
//   - nowhere yet, if it is up to index.from. A reader waits for the index there, and
//     assumes that it wanted whatever the store drops there.
//
// The index and the table go by keys. A record that a subscriber wants has one of
// its keys (see match.Key), and a hole has a key that every subscriber has. So both
// may name too many records, and never too few. A false candidate costs a read, since
// each candidate is matched against the selectors. A false entry in the table causes an
// unnecessary gap.
//
// [Reader.Next] moves forward in three ways only: over unavailable records, after it has
// put any that it may have wanted in a [Loss]; to just before the next candidate; and
// over one entry that it has examined.
//
// # An example: dropped, lost and unreadable records
//
// A record can be missing in three ways. Take this log, of which the store's retention
// has dropped records 1 to 3, and which is too old for the tail:
//
//	seq     1    2    3  │  4    5     6    7    8
//	record  /a   /b   /b │  /a   Loss  /b   ???  /a
//
// Records 1 to 3 were dropped. This node had indexed them, so the table knows that the
// newest dropped record is 1 for /a, and 3 for /b. A subscriber to /a at position 1 has
// lost nothing, and goes on to record 4 with no gap. A subscriber to /b at position 1 has
// a gap. On a node that started after the drop, the topics of 1 to 3 are unknown, so both
// have a gap.
//
// Record 5 says that records were lost: the store acknowledged them and then went back in
// time, as in a failover. They have no place in this log, and their topics are unknown, so
// record 5 is a gap for every subscriber whose position is before it. The exception is one
// that asked for whatever is kept, since a replay of this log is complete without them.
//
// Record 7 is unreadable: the store has it, but it does not decode. If it was so when it
// was indexed, it is a hole like record 5, and concerns every subscriber. If it was damaged
// later, the index still has its keys, and it is a gap only for those that come to read it.
//
// A connected subscriber meets each of these in turn, as a [Loss] from [Reader.Next]. One
// that resumes learns of them all at once from [History.LossSince], gets one gap, and starts
// after the newest hole. So a subscriber to /a that resumes from 1 gets a gap and record 8.
//
// # Concurrency
//
// Readers take a snapshot, which never changes, so they block no writer. A reader never
// blocks either. If it needs the store it returns [Waiting], and its waker is told when to
// try again. It then holds one record at most, and never a page.
package history
