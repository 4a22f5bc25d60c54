package jose

import (
	"bytes"
	"sync"
	"testing"

	"github.com/mercure/mercure/internal/testkit"
)

// jwx signs and our own code verifies, so each checks the other.
func TestAReusedHashKeepsNoState(t *testing.T) {
	for _, algorithm := range []string{"HS256", "HS384", "HS512"} {
		key := testkit.Must(Secret(bytes.Repeat([]byte("a"), 64), algorithm))
		other := testkit.Must(Secret(bytes.Repeat([]byte("b"), 64), algorithm))
		var wg sync.WaitGroup
		for n := range 8 {
			wg.Go(func() {
				input := bytes.Repeat([]byte("x"), 1+40*n)
				signature := testkit.Must(key.Sign(input))
				for range 20 {
					if key.Verify(input[1:], signature) || key.Verify(input, signature[:16]) || key.Verify(input, nil) || other.Verify(input, signature) {
						t.Errorf("%s takes a wrong signature", algorithm)
					}
					if !key.Verify(input, signature) {
						t.Errorf("%s refuses a right signature", algorithm)
					}
				}
			})
		}
		wg.Wait()
	}
}

func TestASecretIsAsLongAsItsHash(t *testing.T) {
	for algorithm, minBytes := range map[string]int{"": 32, "HS384": 48, "HS512": 64} {
		_, short := Secret(bytes.Repeat([]byte("a"), minBytes-1), algorithm)
		_, enough := Secret(bytes.Repeat([]byte("a"), minBytes), algorithm)
		if short == nil || enough != nil {
			t.Errorf("%q: too short gives %v, and enough %v", algorithm, short, enough)
		}
	}
}
