//go:build unix

package testkit

import (
	"os"
	"os/exec"
	"syscall"
	"testing"
	"time"
)

// unprivileged runs a command in dir, as nobody if we are root, since
// PostgreSQL refuses to run as root.
func unprivileged(dir string, cmd *exec.Cmd) *exec.Cmd {
	const nobody = 65534
	cmd.Dir = dir
	if os.Geteuid() == 0 {
		_ = os.Chown(dir, nobody, nobody)
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
	}
	return cmd
}

// StartGroup runs a command that has children of its own, all of which are ended
// when the test ends.
func StartGroup(t testing.TB, cmd *exec.Cmd) {
	t.Helper()
	cmd.SysProcAttr, cmd.WaitDelay = &syscall.SysProcAttr{Setpgid: true}, 5*time.Second
	Check(t, cmd.Start())
	t.Cleanup(func() {
		kill := func() { _ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
		defer time.AfterFunc(cmd.WaitDelay, kill).Stop()
		_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGTERM) // first, so that they can remove their locks
		_ = cmd.Wait()
		kill()
	})
}
