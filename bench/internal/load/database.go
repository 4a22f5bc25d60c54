package load

import (
	"fmt"
	"log"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/mercure/mercure/internal/testkit"
)

// A scope stands in for a test, to which the testkit ties its servers.
type scope struct {
	testing.TB
	cleanups []func()
}

func (*scope) Helper()                           {}
func (*scope) Log(values ...any)                 { log.Print(values...) }
func (*scope) Skip(values ...any)                { panic(fmt.Sprintln(values...)) }
func (*scope) Fatal(values ...any)               { panic(fmt.Sprintln(values...)) }
func (*scope) Fatalf(form string, values ...any) { panic(fmt.Sprintf(form, values...)) }
func (s *scope) Cleanup(f func())                { s.cleanups = append(s.cleanups, f) }

func (s *scope) end() {
	for _, cleanup := range slices.Backward(s.cleanups) {
		cleanup()
	}
}

// A database is a running Redis or PostgreSQL server.
type database struct{ addr, pidFile string }

func onRedis(t testing.TB) database {
	s := testkit.Redis(t, "--save", "", "--pidfile", "redis.pid").Start()
	return database{s.Addr, filepath.Join(s.Dir, "redis.pid")}
}

func onPostgres(t testing.TB) database {
	s := testkit.Postgres(t)
	return database{s.URL(), filepath.Join(s.Dir, "data", "postmaster.pid")}
}

// cpu returns the CPU time that all the database's processes have used.
func (d database) cpu() (time.Duration, error) {
	text, err := os.ReadFile(d.pidFile)
	if err != nil {
		return 0, err
	}
	line, _, _ := strings.Cut(string(text), "\n")
	pid, err := strconv.Atoi(line)
	if err != nil {
		return 0, err
	}
	return familyCPU(pid)
}
