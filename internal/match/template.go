package match

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/yosida95/uritemplate/v3"
)

// maxVariables bounds a template's automaton, and so the cost of a character.
const maxVariables = 64

// runAllowance is the average number of runs that a list's templates may have. A
// variable is one, or up to three if it is exploded.
const runAllowance = 4

// A template matches what follows a URI Template's prefix.
type template struct {
	program
	// required is its longest literal. A search for that rules out most topics much sooner than the
	// program can.
	required string
}

func validTemplate(text string) bool {
	_, err := uritemplate.New(text)
	return err == nil
}

// compileTemplate builds the automaton for all that the template can expand
// to. Text that is no template, or has one spelling only, becomes exact.
func (s *Selector) compileTemplate() error {
	normal := normalize(s.Text)
	if !strings.ContainsAny(normal, "{%") || !validTemplate(s.Text) {
		s.Kind = Exact
		return nil
	}
	var b builder
	rest, required := "", ""
	s.prefix = normal
	if i := strings.IndexByte(normal, '{'); i >= 0 {
		s.prefix, rest = normal[:i], normal[i:]
	}
	for rest != "" {
		expression, after, _ := strings.Cut(rest[1:], "}")
		b.variables += strings.Count(expression, ",") + 1
		if b.variables > maxVariables {
			return fmt.Errorf("a template may have at most %d variables", maxVariables)
		}
		b.expression(expression)
		literal, _, _ := strings.Cut(after, "{")
		b.literal(literal)
		if len(literal) > len(required) {
			required = literal
		}
		rest = after[len(literal):]
	}
	s.template = lastSegment
	if !slices.Equal(b.program, lastSegment.program) {
		s.template = &template{slices.Clone(b.program), required}
	}
	return nil
}

// lastSegment is what follows the prefix in a template that ends with "{id}", as most do.
// They share it, so it stays in the processor's cache.
var lastSegment = &template{program: program{{op: opFork, arg: 2}, {op: opRun, class: listed}}}

// operator is a row of the table in RFC 6570, appendix A.
type operator struct {
	first, separator string
	named            bool
	bareIfEmpty      bool
	class            class
}

func cutOperator(expression string) (operator, string) {
	first, rest := expression[:1], expression[1:]
	switch first {
	case "+":
		return operator{separator: ",", class: reserved}, rest
	case "#":
		return operator{first: first, separator: ",", class: reserved}, rest
	case ".", "/":
		return operator{first: first, separator: first}, rest
	case ";":
		return operator{first: first, separator: first, named: true, bareIfEmpty: true}, rest
	case "?", "&":
		return operator{first: first, separator: "&", named: true}, rest
	}
	return operator{separator: ","}, expression
}

type builder struct {
	program   program
	variables int
}

// emit adds an instruction and returns its address.
func (b *builder) emit(in instruction) int {
	b.program = append(b.program, in)
	return len(b.program) - 1
}

// patchTarget points the fork or jump at address to the next instruction.
func (b *builder) patchTarget(address int) { b.program[address].arg = int32(len(b.program)) }

func (b *builder) literal(text string) {
	for text != "" {
		symbol, size := nextSymbol(text)
		b.emit(instruction{op: opSymbol, arg: symbol})
		text = text[size:]
	}
}

func (b *builder) optional(body func()) {
	skip := b.emit(instruction{op: opFork})
	body()
	b.patchTarget(skip)
}

func (b *builder) either(one, other func()) {
	fork := b.emit(instruction{op: opFork})
	one()
	done := b.emit(instruction{op: opJump})
	b.patchTarget(fork)
	other()
	b.patchTarget(done)
}

// joined matches one or more items with the separator between them.
func (b *builder) joined(separator string, item func()) {
	start := len(b.program)
	item()
	b.optional(func() {
		b.literal(separator)
		b.emit(instruction{op: opJump, arg: int32(start)})
	})
}

// run matches up to most characters of a class; zero means any number.
func (b *builder) run(c class, most int) { b.emit(instruction{op: opRun, class: c, arg: int32(most)}) }

// expression matches any of the variables, in order, or none: an undefined
// variable expands to nothing.
func (b *builder) expression(text string) {
	op, list := cutOperator(text)
	b.optional(func() {
		b.literal(op.first)
		specs := strings.Split(list, ",")
		var exits []int
		for i, spec := range specs {
			if i == len(specs)-1 {
				b.variable(op, spec)
				break
			}
			b.optional(func() {
				b.variable(op, spec)
				exits = append(exits, b.emit(instruction{op: opFork}))
				b.literal(op.separator)
			})
		}
		for _, exit := range exits {
			b.patchTarget(exit)
		}
	})
}

func (b *builder) variable(op operator, spec string) {
	name, exploded := strings.CutSuffix(spec, "*")
	name, length, prefixed := strings.Cut(name, ":")
	most, _ := strconv.Atoi(length)
	value := func() { b.run(op.class, most) }
	assign := func() { b.literal("="); value() }
	if op.bareIfEmpty {
		assign = func() { b.optional(func() { b.literal("="); value() }) }
	}
	pair := func() { value(); assign() }

	switch {
	case exploded && op.named:
		b.joined(op.separator, pair) // a map's keys can be anything
	case exploded:
		b.either(func() { b.joined(op.separator, value) }, func() { b.joined(op.separator, pair) })
	default:
		if !prefixed && op.class == unreserved {
			op.class = listed // the variable may be a list or a map
		}
		if op.named {
			b.literal(name)
			assign()
		} else {
			value()
		}
	}
}
