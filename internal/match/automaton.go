package match

import (
	"strings"
	"unicode/utf8"

	"github.com/mercure/mercure/internal/codec/form"
)

// A program is a nondeterministic automaton. It accepts by running off its end.
type program []instruction

type instruction struct {
	op    opcode
	class class
	arg   int32
}

type opcode uint8

const (
	opSymbol opcode = iota // read the symbol arg
	opRun                  // read up to arg symbols of the class, or any number if arg is 0
	opFork                 // go on, and also go to arg
	opJump                 // go to arg
)

// class is a set of symbols. Each includes the percent-encoded ones.
type class uint8

const (
	unreserved class = iota
	listed           // and the comma
	reserved         // and all that RFC 3986 reserves
)

// A symbol is an ASCII character, or one of these plus what was encoded.
const (
	encodedRune = 1 << 24
	encodedByte = 1 << 25
)

func (c class) has(symbol int32) bool {
	switch {
	case symbol >= encodedRune || form.Unreserved(byte(symbol)):
		return true
	case c == reserved:
		return strings.IndexByte(":/?#[]@!$&'()*+,;=", byte(symbol)) >= 0
	default:
		return c == listed && symbol == ','
	}
}

// nextSymbol reads one character of normalized text. The triplets of one UTF-8
// sequence are one character, which is how prefix lengths count.
func nextSymbol(s string) (symbol int32, size int) {
	if s[0] != '%' {
		return int32(s[0]), 1
	}
	var buf [utf8.UTFMax]byte
	n := 0
	for ; n < len(buf) && !utf8.FullRune(buf[:n]); n++ {
		c, ok := form.Triplet(s[3*n:])
		if !ok {
			break
		}
		buf[n] = c
	}
	if n == 0 {
		return '%', 1
	}
	r, width := utf8.DecodeRune(buf[:n])
	if r == utf8.RuneError && width == 1 {
		return encodedByte + int32(buf[0]), 3
	}
	return encodedRune + r, 3 * width
}

// count returns the number of instructions with an opcode.
func (p program) count(op opcode) (n int) {
	for _, in := range p {
		if in.op == op {
			n++
		}
	}
	return n
}

// states is a set of live instructions. used[pc] is 0 if pc is not live, else 1
// plus the symbols that its run has read. Of two ways to reach a run, the one
// that has read fewer can do all that the other can, so one number is enough
// and a prefix length adds no states.
type states struct {
	used, live []int32
	n          int
}

func (s *states) add(p program, pc, used int32) {
	if old := s.used[pc]; old != 0 {
		s.used[pc] = min(old, used)
		return
	}
	s.used[pc] = used
	s.live[s.n] = pc
	s.n++
	if int(pc) == len(p) {
		return
	}
	in := p[pc]
	if in.op == opFork || in.op == opJump {
		s.add(p, in.arg, 1)
	}
	if in.op == opFork || in.op == opRun {
		s.add(p, pc+1, 1)
	}
}

// matches runs the program, in time linear in the text.
func (p program) matches(text string) bool {
	var small [4 * 32]int32
	n, memory := len(p)+1, small[:]
	if 4*n > len(memory) {
		memory = make([]int32, 4*n)
	}
	now := states{used: memory[:n], live: memory[n : 2*n]}
	next := states{used: memory[2*n : 3*n], live: memory[3*n : 4*n]}
	now.add(p, 0, 1)
	for text != "" && now.n > 0 {
		symbol, size := nextSymbol(text)
		text = text[size:]
		for _, pc := range now.live[:now.n] {
			used := now.used[pc]
			now.used[pc] = 0
			if int(pc) == len(p) {
				continue
			}
			switch in := p[pc]; {
			case in.op == opSymbol && in.arg == symbol:
				next.add(p, pc+1, 1)
			case in.op == opRun && (in.arg == 0 || used <= in.arg) && in.class.has(symbol):
				next.add(p, pc, used+1)
			}
		}
		now.n = 0
		now, next = next, now
	}
	return now.used[len(p)] != 0
}
