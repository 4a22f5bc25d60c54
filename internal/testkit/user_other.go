//go:build !unix

package testkit

import "os/exec"

func unprivileged(dir string, cmd *exec.Cmd) *exec.Cmd {
	cmd.Dir = dir
	return cmd
}
