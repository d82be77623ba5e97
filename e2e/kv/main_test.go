// Package kv tests the RESP and memcached converters as real processes, with unmodified clients.
package kv

import (
	"testing"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"

	"github.com/chubby/chubby/e2e/internal/rig"
	"github.com/chubby/chubby/internal/testenv"
)

func TestMain(m *testing.M) {
	logging.Disable() // go-redis would report each attempt to reach a converter that was killed.
	rig.Main(m)
}

// connect returns go-redis with its defaults, but for patience with a busy machine.
func connect(t *testing.T, server *rig.Server, protocol int) *redis.Client {
	c := redis.NewClient(&redis.Options{Addr: server.Addr("resp-port"), Protocol: protocol, ReadTimeout: testenv.Patience})
	t.Cleanup(func() { _ = c.Close() })
	return c
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T comparable](t *testing.T, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("got %#v, want %#v", got, want)
	}
}
