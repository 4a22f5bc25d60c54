package interop

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"testing"
)

var scripts = regexp.MustCompile("(?s)```(?:js|javascript)\n(.*?)```")

// scriptIn returns the JavaScript of a page that has one block of it.
func scriptIn(t *testing.T, path string) string {
	blocks := scripts.FindAllSubmatch(must(os.ReadFile(path)), -1)
	if len(blocks) != 1 {
		t.Fatalf("%s has %d blocks of JavaScript", path, len(blocks))
	}
	return string(blocks[0][1])
}

func TestAllJavaScriptInTheManualIsRun(t *testing.T) {
	run := []string{"../README.md", "../docs/delivery.md"} // by the scenes
	for _, path := range slices.Concat(must(filepath.Glob("../*.md")), must(filepath.Glob("../docs/*.md"))) {
		if scripts.Match(must(os.ReadFile(path))) != slices.Contains(run, filepath.ToSlash(path)) {
			t.Errorf("%s has JavaScript that no scene runs, or has lost it", path)
		}
	}
}
