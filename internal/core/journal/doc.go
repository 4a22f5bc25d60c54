// Package journal is this node's dealings with the store. It appends in batches,
// follows what all nodes append, and notices when the store has lost something or
// takes no writes. It knows nothing of topics or subscribers.
//
// # Following
//
// A [Sink] is given the log in order. Three things hold:
//
//  1. Between two calls of Restart, what it is given is one log, which only grows.
//     The journal goes on into a new epoch only if that continues all that the
//     sink has had. Otherwise it calls Restart.
//  2. No sequence number is passed over in silence. Each is an entry, or lies in a
//     stretch that a Missed entry stands for. See [Journal.Entries].
//  3. Every entry came from the store, or was acknowledged by it.
//
// # Loss
//
// A store can go back in time, in a crash or a failover. Whoever had read the lost
// records holds a position that the new log does not contain. Everyone else can
// only be told, by a node that knew of them, and there is one way in which it tells.
//
// Every reply of the store, to any call, is a claim that the log has reached some
// position. The ledger keeps each claim until a reply continues it, which then
// stands for both. If the reply to a call does not continue a claim from before
// that call, records are gone, and the node owes a Loss record. It writes that
// before it appends or follows any further.
//
// The reply to that write is a claim like any other, so a Loss record that is lost
// is written again. Nothing depends on which epoch is newer, which cannot be known:
// a node that is answered by two primaries in turn reports more losses than there
// were, and never fewer.
package journal
