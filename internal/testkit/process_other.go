//go:build !unix

package testkit

import (
	"os/exec"
	"testing"
)

func unprivileged(dir string, cmd *exec.Cmd) *exec.Cmd {
	cmd.Dir = dir
	return cmd
}

// StartGroup runs a command, which is killed when the test ends.
func StartGroup(t testing.TB, cmd *exec.Cmd) { Start(t, cmd) }
