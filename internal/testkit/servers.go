package testkit

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
)

// A Server is a database process on loopback that can be crashed and restarted.
type Server struct {
	Addr, Dir string

	t           testing.TB
	command     func() *exec.Cmd
	ready       func() bool
	crashSignal os.Signal
	running     *exec.Cmd
}

func newServer(t testing.TB, crashSignal os.Signal) *Server {
	// Not under t.TempDir, whose parent another user cannot enter.
	s := &Server{t: t, crashSignal: crashSignal, Addr: FreeAddr(), Dir: Must(os.MkdirTemp("", "mercure"))}
	t.Cleanup(func() {
		s.Crash()
		_ = os.RemoveAll(s.Dir)
	})
	return s
}

// Port returns the port of Addr.
func (s *Server) Port() string {
	_, port, _ := net.SplitHostPort(s.Addr)
	return port
}

// Start starts the server, and waits until it answers.
func (s *Server) Start() *Server {
	s.t.Helper()
	log, up := new(Log), false
	s.running = s.command()
	s.running.Dir, s.running.Stdout, s.running.Stderr = s.Dir, log, log
	Check(s.t, s.running.Start())
	defer func() {
		if !up {
			s.t.Log(log)
		}
	}()
	Eventually(s.t, s.running.Path+" answers", s.ready)
	up = true
	return s
}

// Crash stops the server with no chance to save anything.
func (s *Server) Crash() {
	if s.running != nil {
		if s.running.Process.Signal(s.crashSignal) != nil {
			_ = s.running.Process.Kill()
		}
		_ = s.running.Wait()
		s.running = nil
	}
}

// Redis returns a redis-server that is yet to be started.
func Redis(t testing.TB, arguments ...string) *Server {
	program, s := Need(t, "redis-server"), newServer(t, os.Kill)
	s.command = func() *exec.Cmd {
		return exec.Command(program, slices.Concat(arguments, []string{"--bind", "127.0.0.1", "--port", s.Port(), "--dir", s.Dir})...)
	}
	s.ready = func() bool {
		conn, err := net.Dial("tcp", s.Addr)
		if err != nil {
			return false
		}
		defer conn.Close()
		reply := make([]byte, 1)
		_, _ = conn.Write([]byte("PING\r\n"))
		_, _ = conn.Read(reply)
		return reply[0] == '+'
	}
	return s
}

// PostgresProgram returns the path of one of PostgreSQL's programs. To test another
// version, MERCURE_TEST_POSTGRES names the folder of its programs, which must have them all.
func PostgresProgram(t testing.TB, name string) string {
	dir := os.Getenv("MERCURE_TEST_POSTGRES")
	if dir == "" {
		return Need(t, name, "/usr/lib/postgresql/*/bin/"+name)
	}
	path, err := exec.LookPath(filepath.Join(dir, name))
	Check(t, err)
	return path
}

// PostgresExtension skips the test, or fails it in CI, if the server lacks an extension that has a program of the same name.
// Another version of the server is not expected to have it.
func PostgresExtension(t testing.TB, name string) {
	if os.Getenv("MERCURE_TEST_POSTGRES") != "" {
		t.Skip(name + " is tested only with the system's PostgreSQL")
	}
	PostgresProgram(t, name)
}

// Postgres starts a PostgreSQL server with an empty cluster.
func Postgres(t testing.TB, arguments ...string) *Server {
	return postgres(t, exec.Command(PostgresProgram(t, "initdb"), "-D", "data", "-U", "test", "-A", "trust", "-E", "UTF8", "--locale=C", "--no-sync"), arguments)
}

// Standby starts a PostgreSQL server that streams from another.
func Standby(t testing.TB, primary *Server) *Server {
	return postgres(t, exec.Command(PostgresProgram(t, "pg_basebackup"), "-D", "data", "-d", primary.URL(), "-R", "-c", "fast", "--no-sync"), nil)
}

// postgres starts a server on the folder "data" that create makes.
func postgres(t testing.TB, create *exec.Cmd, arguments []string) *Server {
	program, ready, s := PostgresProgram(t, "postgres"), PostgresProgram(t, "pg_isready"), newServer(t, syscall.SIGQUIT)
	if out, err := unprivileged(s.Dir, create).CombinedOutput(); err != nil {
		t.Fatalf("%s: %v\n%s", create.Path, err, out)
	}
	s.command = func() *exec.Cmd {
		return unprivileged(s.Dir, exec.Command(program, append([]string{"-D", "data", "-h", "127.0.0.1", "-p", s.Port(), "-k", ""}, arguments...)...))
	}
	s.ready = func() bool { return exec.Command(ready, "-d", s.URL()).Run() == nil }
	return s.Start()
}

// URL returns the connection string of a PostgreSQL server or a pooler.
func (s *Server) URL() string { return PostgresURL(s.Addr) }

// PostgresURL returns the connection string for an address.
func PostgresURL(addr string) string { return "postgres://test@" + addr + "/postgres?sslmode=disable" }

// PgBouncer starts a pooler in transaction mode in front of a server.
func PgBouncer(t testing.TB, postgres *Server) *Server {
	program, s := Need(t, "pgbouncer", "/usr/sbin/pgbouncer"), newServer(t, os.Kill)
	config := "[databases]\npostgres = host=127.0.0.1 user=test port=" + postgres.Port() +
		"\n[pgbouncer]\nlisten_addr = 127.0.0.1\nunix_socket_dir =\nauth_type = any\npool_mode = transaction\nlisten_port = " + s.Port() + "\n"
	Check(t, os.WriteFile(filepath.Join(s.Dir, "pgbouncer.ini"), []byte(config), 0o644))
	s.command = func() *exec.Cmd { return unprivileged(s.Dir, exec.Command(program, "pgbouncer.ini")) }
	s.ready = func() bool { return listening(s.Addr) }
	return s.Start()
}

// Pgpool starts Pgpool-II in front of a port on loopback.
func Pgpool(t testing.TB, backendPort string) *Server {
	program, s := Need(t, "pgpool", "/usr/sbin/pgpool"), newServer(t, syscall.SIGQUIT)
	_, managementPort, _ := net.SplitHostPort(FreeAddr())
	config := fmt.Sprintf(`backend_clustering_mode = 'raw'
listen_addresses = '127.0.0.1'
port = %[1]s
pcp_listen_addresses = '127.0.0.1'
pcp_port = %[2]s
backend_hostname0 = '127.0.0.1'
backend_port0 = %[3]s
failover_on_backend_error = off
num_init_children = 8
pool_passwd = ''
socket_dir = '%[4]s'
pcp_socket_dir = '%[4]s'
logdir = '%[4]s'
pid_file_name = '%[4]s/pgpool.pid'
`, s.Port(), managementPort, backendPort, s.Dir)
	Check(t, os.WriteFile(filepath.Join(s.Dir, "pgpool.conf"), []byte(config), 0o644))
	Check(t, os.WriteFile(filepath.Join(s.Dir, "pcp.conf"), nil, 0o644))
	s.command = func() *exec.Cmd {
		return unprivileged(s.Dir, exec.Command(program, "-n", "-f", filepath.Join(s.Dir, "pgpool.conf"), "-F", filepath.Join(s.Dir, "pcp.conf")))
	}
	s.ready = func() bool { return listening(s.Addr) }
	return s.Start()
}
