package resumable

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"io"
	"strings"
	"time"

	"github.com/mercure/mercure"
)

// Nodes exchange two kinds of private update, which docs/formats.md describes too.
//
// A marker is a current value, which says which stream has a name and which node writes it. See markers.go.
//
// An envelope is an ephemeral update with all that a node has to say at one moment. A node that reads a stream sends
// a request, which says how many bytes it has. The writer's node then sends the rest in chunks, and goes on
// to send what is written. Any envelope may be lost, so a reading node repeats its request with each heartbeat.
const (
	topicPrefix   = "urn:mercure:resumable:1:"
	envelopeTopic = topicPrefix + "envelopes"
	markerPrefix  = topicPrefix + "marker:"
	envelopeType  = "mercure-resumable"
)

var (
	markerSelector = mercure.Template(markerPrefix + "{key}")
	// ownGrant lets the package read its own updates.
	ownGrant = &mercure.Grant{Subscribe: []mercure.Selector{mercure.All()}}
)

const (
	// sendInterval is the least time between envelopes that are not full. Writes are coalesced for that long.
	sendInterval = 40 * time.Millisecond
	// beatInterval is the time between heartbeats, which a node sends while there is any stream.
	beatInterval = time.Second
	// A request lapses after requestBeats heartbeats, and a node counts as dead after deadBeats.
	requestBeats = 5
	deadBeats    = 12
	// linger is how long a stream can still be opened after its end.
	linger = time.Minute
)

// keyOf returns what stands for a name in a topic.
func keyOf(name string) string {
	sum := sha256.Sum256([]byte(name))
	return hex.EncodeToString(sum[:])
}

type envelope struct {
	From   string  `json:"from"`
	Beat   bool    `json:"beat,omitempty"`
	Frames []frame `json:"frames,omitempty"`
}

// A frame is about one stream, and has a request or a chunk.
type frame struct {
	Stream  string   `json:"stream"`
	Request *request `json:"request,omitempty"`
	Chunk   *chunk   `json:"chunk,omitempty"`
}

type request struct {
	To     string `json:"to"`   // the writer's node
	Have   int64  `json:"have"` // how many bytes the reading node has
	Number int    `json:"number,omitempty"`
	Cancel bool   `json:"cancel,omitempty"`
	Done   bool   `json:"done,omitempty"` // the reading node needs no more
}

type chunk struct {
	Offset int64  `json:"offset,omitempty"`
	Data   []byte `json:"data,omitempty"`
	Size   int64  `json:"size,omitempty"` // of the whole stream so far
	End    string `json:"end,omitempty"`  // see encodeEnd
	Gone   bool   `json:"gone,omitempty"` // the writer's node no longer has the stream
	// Answers has the Number of each node's request that the writer had read when it made the chunk, unless an
	// earlier chunk had it.
	Answers map[string]int `json:"answers,omitempty"`
	// Behind has the nodes that are still being sent earlier bytes, and so have lost nothing if this chunk is ahead of them.
	Behind []string `json:"behind,omitempty"`
}

// namedEnds are the ends that keep their identity on other nodes. Any other is sent as failurePrefix and its text.
var namedEnds = map[string]error{"complete": io.EOF, "canceled": ErrCanceled, "abandoned": ErrAbandoned, "too large": errTooLarge}

const (
	failurePrefix   = "failed: "
	maxFailureBytes = 1024
)

func encodeEnd(end error, maxBytes int) string {
	if end == nil {
		return ""
	}
	for name, named := range namedEnds {
		if errors.Is(end, named) {
			return name
		}
	}
	text := end.Error()
	return failurePrefix + text[:min(len(text), maxFailureBytes, max(maxBytes, minEnvelopeBytes))]
}

func decodeEnd(text string) error {
	if end := namedEnds[text]; end != nil || text == "" {
		return end
	}
	return errors.New(strings.TrimPrefix(text, failurePrefix))
}
