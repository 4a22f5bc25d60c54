package load

import (
	"fmt"
	"log"
	"net/url"
	"slices"
	"strconv"
	"testing"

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

func onRedis(t testing.TB) string    { return testkit.Redis(t, "--save", "").Start().Addr }
func onPostgres(t testing.TB) string { return testkit.Postgres(t).URL() }

// storm has the server run the storm, on a database that start returns the address of.
func storm(start func(testing.TB) string) func(*Process) ([]float64, error) {
	return func(p *Process) ([]float64, error) {
		var s scope
		defer s.end()
		reply, err := p.post("/storm?store="+url.QueryEscape(start(&s)), "", nil)
		if err != nil {
			return nil, err
		}
		seconds, err := strconv.ParseFloat(reply, 64)
		return []float64{seconds}, err
	}
}
