package stream

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/mercure/mercure/internal/fault"
	"github.com/mercure/mercure/internal/testkit"
)

func TestARemovedStreamFreesItsSlotOnce(t *testing.T) {
	for name, config := range map[string]Config{"Max": {Max: 2}, "PerSubject": {PerSubject: 2}, "PerAddress": {PerAddress: 2}} {
		m := testkit.Must(NewManager(config))
		r := httptest.NewRequest(http.MethodGet, "/", nil)
		first, second, third := &Stream{subject: "ann"}, &Stream{subject: "ann"}, &Stream{subject: "ann"}
		testkit.Check(t, errors.Join(m.admit(first, r), m.admit(second, r)))
		m.remove(first)
		m.remove(first)
		testkit.Check(t, m.admit(third, r))
		if err := m.admit(first, r); !errors.Is(err, fault.ErrTooMany) {
			t.Errorf("%s: one too many gives %v", name, err)
		}
		m.remove(second)
		m.remove(third)
		if m.Len()+len(m.subjects)+len(m.addresses) != 0 {
			t.Errorf("%s: it still counts %d streams, %v and %v", name, m.Len(), m.subjects, m.addresses)
		}
	}
}
