package feed

// A Reason says why a subscriber ended.
type Reason uint8

// The reasons. The zero value means that the subscriber has not ended.
const (
	Gone         Reason = iota + 1 // the client left
	Finished                       // it has received all that it asked for
	Shutdown                       // the hub or the server is draining
	Closed                         // the hub was closed
	Expired                        // its grant expired
	Lifetime                       // the stream reached its age limit
	Deadline                       // the request's context timed out
	Revoked                        // its subject was revoked
	Lagged                         // it has a gap, and can learn of that only by reconnecting
	Reset                          // the node could not follow the log
	WriteTimeout                   // the client stopped reading
	Replaced                       // the client has opened another stream in its place
)

func (r Reason) String() string {
	return [...]string{
		"", "client_gone", "finished", "shutdown", "closed", "expired", "lifetime",
		"request_deadline", "revoked", "gap", "log_reset", "write_timeout", "replaced",
	}[r]
}
