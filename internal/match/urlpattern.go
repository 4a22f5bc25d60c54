package match

import (
	"errors"
	"fmt"
	"regexp"
	"regexp/syntax"
	"strings"

	"github.com/dunglas/go-urlpattern"
)

// maxRegexpSize bounds the regexp groups of a pattern once their counted
// repeats are written out, which is what they cost to compile and to run.
const maxRegexpSize = 1000

// patternAllowance is the average size that a list's URL Patterns may have. Each
// unit of size compiles to a few hundred bytes.
const patternAllowance = 256

type urlPattern struct {
	compiled *urlpattern.URLPattern
	base     *Base
	cost     int // see Selector.Cost
	size     int // what it counts for in the pattern allowance
}

func (s *Selector) compileURLPattern(base *Base) (err error) {
	defer func() {
		if recover() != nil {
			err = errors.New("not a valid URL Pattern")
		}
	}()
	size := regexpGroupsSize(s.Text)
	if size > maxRegexpSize {
		return fmt.Errorf("its regexp groups expand to more than %d terms", maxRegexpSize)
	}
	groups := 0
	for _, opener := range []string{"*", ":", "(", "{"} {
		groups += strings.Count(s.Text, opener)
	}
	if groups > maxVariables {
		return fmt.Errorf("a URL Pattern may have at most %d groups and wildcards", maxVariables)
	}
	compiled, err := urlpattern.New(s.Text, base.text, nil)
	if err != nil {
		return invalidPattern(err)
	}
	s.pattern = &urlPattern{compiled, base, 16 + 2*groups + size/4, len(s.Text) + size + 16*groups}

	path, whole := literalPrefix(compiled.Pathname())
	if !whole && !requiredSegment.MatchString(compiled.Pathname()[len(path):]) {
		path = strings.TrimSuffix(path, "/") // it belongs to the group, which may be optional
	}
	if host, whole := literalPrefix(compiled.Hostname()); whole {
		s.prefix = hostedKey(host, path)
	} else {
		s.prefix = anyHostKey(path)
	}
	return nil
}

// invalidPattern returns the error to show for a pattern that the library refused. Some of the library's own
// messages are a dump of its tokenizer, with memory addresses.
func invalidPattern(err error) error {
	if strings.Contains(err.Error(), "urlpattern.tokenizer") {
		return errors.New(`not a valid URL Pattern: check its parentheses, backslashes and group names`)
	}
	return fmt.Errorf("not a valid URL Pattern: %q", err.Error())
}

// requiredSegment matches the start of a path whose first group is not optional.
var requiredSegment = regexp.MustCompile(`^(:\w+|\*)\+?($|/)`)

// literalPrefix returns the fixed text that a canonical component starts with.
func literalPrefix(component string) (prefix string, whole bool) {
	if i := strings.IndexAny(component, `:*?+(){}\`); i >= 0 {
		return component[:i], false
	}
	return component, true
}

func (p *urlPattern) matches(t *Topic) (ok bool) {
	defer func() { _ = recover() }() // a topic that breaks the library does not match
	return p.compiled.Test(t.Text, p.base.text)
}

// regexpGroupsSize sums the sizes of the outermost parenthesized groups.
func regexpGroupsSize(pattern string) (size int) {
	depth, start := 0, 0
	for i := 0; i < len(pattern); i++ {
		switch c := pattern[i]; {
		case c == '\\':
			i++
		case c == '(':
			depth++
			if depth == 1 {
				start = i + 1
			}
		case c == ')' && depth > 0:
			depth--
			if depth > 0 {
				continue
			}
			re, err := syntax.Parse(pattern[start:i], syntax.Perl)
			if err != nil {
				// It may still compile beside its neighbours, so assume the worst of any repeat.
				size += strings.Count(pattern[start:i], "{") * (maxRegexpSize + 1)
				continue
			}
			size += regexpSize(re)
		}
	}
	return size
}

func regexpSize(re *syntax.Regexp) int {
	size := 1
	switch re.Op {
	case syntax.OpLiteral:
		size = len(re.Rune)
	case syntax.OpCharClass:
		size += len(re.Rune) / 4 // a class like \pL is hundreds of ranges
	default:
	}
	for _, sub := range re.Sub {
		size += regexpSize(sub)
	}
	if re.Op == syntax.OpRepeat {
		size *= max(re.Min, re.Max, 1)
	}
	return min(size, maxRegexpSize+1)
}
