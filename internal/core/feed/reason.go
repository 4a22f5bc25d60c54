package feed

// A Reason says why a subscription ended.
type Reason uint8

// The reasons. The zero value means that it has not.
const (
	Gone         Reason = iota + 1 // the client left
	Finished                       // it had all that it asked for
	Shutdown                       // the hub or the server is draining
	Closed                         // the hub was closed
	Expired                        // its grant did
	Lifetime                       // the stream reached its age limit
	Deadline                       // the request's context timed out
	Revoked                        // its subject was
	Lagged                         // what it had yet to read left the history
	Reset                          // the node could not follow the log
	WriteTimeout                   // the client stopped reading
)

func (r Reason) String() string {
	return [...]string{
		"", "client_gone", "finished", "shutdown", "closed", "expired", "lifetime",
		"request_deadline", "revoked", "gap", "log_reset", "write_timeout",
	}[r]
}
