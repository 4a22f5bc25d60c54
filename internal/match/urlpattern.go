package match

import (
	"errors"
	"fmt"
	"regexp/syntax"
	"strings"

	"github.com/dunglas/go-urlpattern"
)

// maxRegexpSize bounds the regexp groups of a pattern once their counted
// repeats are written out, which is what they cost to compile and to run.
const maxRegexpSize = 1000

type urlPattern struct {
	compiled *urlpattern.URLPattern
	base     *Base
	weight   int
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
	compiled, err := urlpattern.New(s.Text, base.text, nil)
	if err != nil {
		return fmt.Errorf("not a valid URL Pattern: %q", err.Error())
	}
	wildcards := strings.Count(s.Text, "*") + strings.Count(s.Text, ":")
	s.pattern = &urlPattern{compiled, base, 8 + wildcards + size/4}

	path, whole := literalPrefix(compiled.Pathname())
	if !whole {
		path = strings.TrimSuffix(path, "/") // it belongs to the group, which may be optional
	}
	if host, whole := literalPrefix(compiled.Hostname()); whole {
		s.prefix = hostedKey(host, path)
	} else {
		s.prefix = anyHostKey(path)
	}
	return nil
}

// literalPrefix returns the fixed text that a canonical component starts with.
func literalPrefix(component string) (prefix string, whole bool) {
	if i := strings.IndexAny(component, `:*?+(){}\`); i >= 0 {
		return component[:i], false
	}
	return component, true
}

func (p *urlPattern) matches(prefix string, t *Topic) (ok bool) {
	keys := t.keys(p.base)
	if !strings.HasPrefix(keys.hosted, prefix) && !strings.HasPrefix(keys.anyHost, prefix) {
		return false
	}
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
			if depth++; depth == 1 {
				start = i + 1
			}
		case c == ')' && depth > 0:
			if depth--; depth > 0 {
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
	if re.Op == syntax.OpLiteral {
		size = len(re.Rune)
	}
	for _, sub := range re.Sub {
		size += regexpSize(sub)
	}
	if re.Op == syntax.OpRepeat {
		size *= max(re.Min, re.Max, 1)
	}
	return min(size, maxRegexpSize+1)
}
