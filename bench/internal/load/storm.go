package load

import (
	"net/url"
	"strconv"
	"testing"
)

// storm has the server run the storm, on a database that start starts.
func storm(start func(testing.TB) database) func(*Process) ([]float64, error) {
	return func(p *Process) ([]float64, error) {
		var s scope
		defer s.end()
		reply, err := p.post("/storm?store="+url.QueryEscape(start(&s).addr), "", nil)
		if err != nil {
			return nil, err
		}
		seconds, err := strconv.ParseFloat(reply, 64)
		return []float64{seconds}, err
	}
}
