package testkit

import (
	"bufio"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"sync"
	"testing"
)

// Missing skips the test for lack of something, or fails it when CI is true.
func Missing(t testing.TB, what string) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatal(what, "is not installed, and CI must run every test")
	}
	t.Skip(what, "is not installed")
}

// Need returns the path of a program, which is on PATH or matches a pattern. Under -short, it skips the test.
func Need(t testing.TB, name string, patterns ...string) string {
	t.Helper()
	if testing.Testing() && testing.Short() { // the benchmark is not a test
		t.Skip("-short leaves out the tests that need", name)
	}
	if path, err := exec.LookPath(name); err == nil {
		return path
	}
	for _, pattern := range patterns {
		if found, _ := filepath.Glob(pattern); len(found) > 0 {
			return found[len(found)-1]
		}
	}
	Missing(t, name)
	return ""
}

// returnedAddrs has what FreeAddr has returned. The kernel may offer a port again before its server has started.
var returnedAddrs sync.Map

// FreeAddr returns a loopback address that nothing listens on, and that it has not returned before.
func FreeAddr() string {
	for {
		l := Must(net.Listen("tcp", "127.0.0.1:0"))
		addr := l.Addr().String()
		_ = l.Close()
		if _, returned := returnedAddrs.LoadOrStore(addr, true); !returned {
			return addr
		}
	}
}

// Start runs a command, which is killed when the test ends.
func Start(t testing.TB, cmd *exec.Cmd) {
	t.Helper()
	Check(t, cmd.Start())
	t.Cleanup(func() { Kill(cmd) })
}

// Kill ends a started command as kill -9 does, and waits for it.
func Kill(cmd *exec.Cmd) {
	_ = cmd.Process.Kill()
	_ = cmd.Wait()
}

// StartServer runs a command, and returns the URL in the first line it prints.
func StartServer(t testing.TB, cmd *exec.Cmd) string {
	t.Helper()
	out, log := Must(cmd.StdoutPipe()), new(Log)
	cmd.Stderr = log
	Start(t, cmd)
	line, _ := bufio.NewReader(out).ReadString('\n')
	url := regexp.MustCompile(`http://\S+`).FindString(line)
	if url == "" {
		Kill(cmd)
		t.Fatalf("%s printed %q\n%s", cmd.Path, line, log)
	}
	return url
}

// Build compiles a main package, and returns the program's path.
func Build(t testing.TB, pkg string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "program.exe")
	cmd := exec.Command("go", "build", "-o", path, pkg)
	if filepath.IsAbs(pkg) { // a file of its own may import whatever the root module requires
		_, thisFile, _, _ := runtime.Caller(0)
		cmd.Dir = filepath.Dir(thisFile)
	}
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	return path
}

// AwaitPort waits until something listens at an address.
func AwaitPort(t testing.TB, addr string) {
	t.Helper()
	Eventually(t, addr+" is open", func() bool { return listening(addr) })
}

func listening(addr string) bool {
	conn, err := net.Dial("tcp", addr)
	return err == nil && conn.Close() == nil
}
