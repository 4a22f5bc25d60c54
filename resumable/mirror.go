package resumable

import "slices"

// A mirror is this node's copy of a stream that another node writes. All of this node's readers of the stream
// share it, and it is dropped with the last of them. Streams.mu guards it.
type mirror struct {
	buffer
	streams  *Streams
	id, node string // the stream's, and its writer's
	cancel   bool   // the writer is to be asked to cancel the stream

	isAbandoned bool // this node has given up on the writer
	mustAsk     bool // a request is due
	// askedFrom is how many bytes the mirror had at its last request.
	askedFrom int64
	// question is the Number that requests have from now on, and answered is the highest that a chunk has answered.
	// Once they are equal, size is at least what it was on the writer's node when question was set.
	question, answered int
}

// useMirror returns the mirror of a stream, and has it ask the writer how the stream stands. The caller must release it.
func (s *Streams) useMirror(stream *marker) *mirror {
	m := s.mirrors[stream.ID]
	if m == nil || m.isAbandoned || m.isEvicted { // the writer may have come back
		m = &mirror{streams: s, id: stream.ID, node: stream.Node}
		s.mirrors[m.id] = m
	}
	m.users++
	s.questions++
	m.question = s.questions
	m.ask()
	return m
}

// dropIfUnused forgets the mirror if its last user has left.
func (m *mirror) dropIfUnused() {
	if m.users > 0 || m.streams.mirrors[m.id] != m {
		return
	}
	delete(m.streams.mirrors, m.id)
	if !m.isComplete() {
		m.sayDone()
	}
}

func (m *mirror) ask() {
	if !m.isComplete() {
		m.mustAsk = true
		m.streams.sendSoon()
	}
}

func (m *mirror) sayDone() {
	m.mustAsk = false
	m.streams.addNotice(frame{Stream: m.id, Request: &request{To: m.node, Done: true, Cancel: m.cancel}})
}

// nextRequest returns the request that is due, and counts it as sent.
func (m *mirror) nextRequest() *request {
	m.mustAsk, m.askedFrom = false, int64(len(m.data))
	r := &request{To: m.node, Have: m.askedFrom, Cancel: m.cancel}
	if m.answered < m.question {
		r.Number = m.question
	}
	return r
}

func (m *mirror) handleChunk(c *chunk) {
	if m.isComplete() {
		return
	}
	if c.Gone {
		m.abandon()
		return
	}
	have := int64(len(m.data))
	switch skip := have - c.Offset; {
	case skip < 0 && m.askedFrom != have && !slices.Contains(c.Behind, m.streams.node):
		m.ask() // a chunk was lost
	case skip >= 0 && skip < int64(len(c.Data)):
		m.data = append(m.data, c.Data[skip:]...)
	}
	m.size = max(m.size, c.Size, int64(len(m.data)))
	m.answered = max(m.answered, c.Answers[m.streams.node])
	if m.end == nil {
		m.end = decodeEnd(c.End)
	}
	if m.isComplete() {
		m.sayDone()
	}
	m.changed.notify()
	m.streams.chargeCopy(&m.buffer)
}

// abandon ends the mirror with the bytes that it has, unless it has them all.
func (m *mirror) abandon() {
	if !m.isComplete() {
		m.end, m.size = ErrAbandoned, int64(len(m.data))
		m.isAbandoned, m.mustAsk = true, false
		m.changed.notify()
	}
}
