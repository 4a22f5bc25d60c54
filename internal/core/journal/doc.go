// Package journal makes all of this node's calls to the store. It appends in batches,
// follows what all nodes append, and notices when the store has lost records or
// rejects writes. It knows nothing of topics or subscribers.
//
// # Following
//
// A [Sink] is given the log in order. Three things hold:
//
//  1. Between two calls of Restart, what it is given is one log, which only grows.
//     The journal goes on into a new epoch only if that continues all that the
//     sink has had. Otherwise it calls Restart.
//  2. No sequence number is skipped silently. Each is an entry, or lies in a
//     range that a Missed or Skipped entry stands for. See [Journal.Entries].
//  3. Every entry came from the store, or was acknowledged or announced by it.
//
// # Announcements
//
// A store with an [Announcer] sends every node each commit's records, so that no node has
// to read them. The log is still the only truth. The journal uses a commit only if it is of
// the sink's epoch and starts at the sink's next sequence number, and keeps one that comes
// early until then. Anything else, such as an announcement without records, makes it read. It
// also reads at least once per second. So an announcement that is lost, late, repeated or
// forged costs only time, and a node never puts off a record that it knows of.
//
// # Loss
//
// A store can go back in time, in a crash or a failover. A subscriber that had read
// the lost records holds a position that the new log does not contain. The others
// can learn of the loss only from a node that knew of the records, and that node
// always reports it in the same way: with a Loss record.
//
// Every reply of the store, and every commit that it announces, is a claim that the log has reached some
// position. The lossDetector keeps each claim until a later reply continues it, and
// that reply then stands for both. If the reply to a call does not continue a claim
// from before that call, records have been lost. The node then writes a Loss record
// before it appends or follows any further.
//
// The reply to that write is a claim like any other, so a Loss record that is lost
// is written again. Nothing depends on which epoch is newer, which cannot be known:
// a node that is answered by two primaries in turn reports more losses than there
// were, and never fewer.
package journal
