package match

import (
	"fmt"
	"strings"

	"github.com/mercure/mercure/internal/fault"
)

// A Compiler compiles selectors within limits.
type Compiler struct {
	Base                                   *Base
	MaxSelectors, MaxURLPatterns, MaxBytes int
}

// Compile compiles a list of selectors, and drops those that are repeated.
func (c *Compiler) Compile(specs []Spec) (Set, error) {
	if len(specs) > c.MaxSelectors {
		return Set{}, fault.OverLimit.Exceeds("the number of selectors", c.MaxSelectors, "Selectors")
	}
	var (
		list = make([]*Selector, 0, len(specs))
		seen = map[Spec]bool{}
		used complexity
	)
	for _, spec := range specs {
		if seen[spec] {
			continue
		}
		seen[spec] = true
		if spec.Kind == URLPattern && used.urlPatterns == c.MaxURLPatterns {
			return Set{}, fault.OverLimit.Exceeds("the number of URL Patterns", c.MaxURLPatterns, "URLPatterns")
		}
		s, err := c.compile(spec)
		if err != nil {
			return Set{}, err
		}
		used.add(s)
		if err := c.checkAllowance(used); err != nil {
			return Set{}, err
		}
		list = append(list, s)
	}
	return newSet(list), nil
}

// complexity is the total size of the patterns in a list.
type complexity struct {
	templateRuns   int
	urlPatterns    int
	urlPatternSize int
}

func (total *complexity) add(s *Selector) {
	if s.Kind == Template {
		total.templateRuns += s.template.count(opRun)
	}
	if s.Kind == URLPattern {
		total.urlPatterns++
		total.urlPatternSize += s.pattern.size
	}
}

// checkAllowance refuses a list that is over the pattern allowance. That leaves room for one
// selector of the greatest size, and for all the others to be of average size.
func (c *Compiler) checkAllowance(total complexity) error {
	const mostCounted = 1 << 20 // so that a huge limit does not overflow
	runs := runAllowance * (min(c.MaxSelectors, mostCounted) + maxVariables)
	size := patternAllowance*min(c.MaxURLPatterns, mostCounted) + c.MaxBytes + maxRegexpSize
	switch {
	case total.templateRuns > runs:
		return fault.OverLimit.New(fmt.Sprintf(
			"the patterns together are too complex: the templates have more than %d variables; that grows with Limits.Selectors", runs))
	case total.urlPatternSize > size:
		return fault.OverLimit.New(fmt.Sprintf(
			"the patterns together are too complex: the URL Patterns count as more than %d bytes; that grows with Limits.URLPatterns", size))
	}
	return nil
}

func (c *Compiler) compile(spec Spec) (*Selector, error) {
	if len(spec.Text) > c.MaxBytes {
		return nil, fault.OverLimit.Exceeds("a selector's length", c.MaxBytes, "TopicBytes")
	}
	if spec.Text == "" {
		return nil, fault.Invalid.New("a selector is empty")
	}
	// A selector outlives the request or token that its text was cut from.
	s := &Selector{Spec: Spec{spec.Kind, strings.Clone(spec.Text)}}
	var err error
	switch spec.Kind {
	case Template:
		err = s.compileTemplate()
	case URLPattern:
		err = s.compileURLPattern(c.Base)
	case Exact, All:
	}
	if err != nil {
		return nil, fault.Invalid.New(fmt.Sprintf("selector %s: %v", fault.Quote(spec.Text), err))
	}
	return s, nil
}
