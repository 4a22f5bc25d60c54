//go:build unix

package testkit

import (
	"os"
	"os/exec"
	"syscall"
)

// unprivileged runs a command in dir, as nobody if we are root, since
// PostgreSQL refuses to run as root.
func unprivileged(dir string, cmd *exec.Cmd) *exec.Cmd {
	const nobody = 65534
	if cmd.Dir = dir; os.Geteuid() == 0 {
		_ = os.Chown(dir, nobody, nobody)
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
	}
	return cmd
}
