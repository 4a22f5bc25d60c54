package load

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"sync"

	"github.com/mercure/mercure/bench/internal/server"
)

// releaseProgram builds the node program against the release, with the toolchain that built
// this program, and returns its path. The working directory must be bench/. The release is
// unpacked in the same place every time, so that Go's build cache makes later builds quick.
var releaseProgram = sync.OnceValues(func() (string, error) {
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	dir := filepath.Join(cache, "mercure-bench", server.ReleaseCommit)
	source, archive := filepath.Join(dir, "source"), filepath.Join(dir, "source.tar")
	program, modFile := filepath.Join(dir, "node"), filepath.Join(dir, "go.mod")
	if err := os.MkdirAll(source, 0o755); err != nil {
		return "", err
	}
	for _, step := range [][]string{
		{"git", "-C", "..", "archive", "-o", archive, server.ReleaseCommit},
		{"tar", "-xf", archive, "-C", source},
		{"cp", "go.mod", "go.sum", dir},
		{"go", "mod", "edit", "-replace", "github.com/mercure/mercure=" + source, modFile},
		{"go", "build", "-mod=mod", "-modfile", modFile, "-buildvcs=false", "-o", program, "./internal/node"},
	} {
		cmd := exec.Command(step[0], step[1:]...)
		cmd.Env = append(os.Environ(), "GOTOOLCHAIN="+runtime.Version(), "GOWORK=off")
		if out, err := cmd.CombinedOutput(); err != nil {
			return "", fmt.Errorf("building the release: %s: %w\n%s", cmd, err, out)
		}
	}
	return program, nil
})
