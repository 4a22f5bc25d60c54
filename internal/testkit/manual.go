package testkit

import (
	"os"
	"regexp"
	"slices"
	"strings"
)

// CodeBlocks returns the blocks of code that a Markdown file has in a language, which is a regular expression.
func CodeBlocks(path, language string) (blocks []string) {
	for _, found := range regexp.MustCompile("(?s)```"+language+"\n(.*?)```").FindAllSubmatch(Must(os.ReadFile(path)), -1) {
		blocks = append(blocks, string(found[1]))
	}
	return blocks
}

// Programs returns the whole Go programs in a Markdown file.
func Programs(path string) []string {
	return slices.DeleteFunc(CodeBlocks(path, "go"), func(code string) bool { return !strings.HasPrefix(code, "package main") })
}
