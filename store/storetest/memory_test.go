package storetest_test

import (
	"testing"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/store/storetest"
)

func TestMemoryStore(t *testing.T) {
	storetest.Run(t, func(_ *testing.T, r mercure.Retention) (a, b mercure.Store) {
		store := mercure.NewMemoryStore(r)
		return store, store
	})
}

func ExampleRun() {
	// In a _test.go file beside the store, as func TestStore:
	_ = func(t *testing.T) {
		storetest.Run(t, func(_ *testing.T, r mercure.Retention) (a, b mercure.Store) {
			store := mercure.NewMemoryStore(r)
			return store, store
		})
	}
}
