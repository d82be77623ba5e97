// Package testenv is for tests that depend on the machine or on time.
package testenv

import (
	"os"
	"os/exec"
	"testing"
	"time"
)

// Missing skips a test for lack of something, or fails it in CI, where nothing may be missing.
func Missing(t testing.TB, reason string) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatalf("CI must provide this: %s", reason)
	}
	t.Skip(reason)
}

// Tool returns the path of an outside program that the test needs.
func Tool(t testing.TB, name string) string {
	t.Helper()
	path, err := exec.LookPath(name)
	if err != nil {
		Missing(t, name+" is not installed")
	}
	return path
}

// Patience is how long a test waits for something that must happen. It is
// generous because it is only spent when the test fails.
const Patience = 45 * time.Second

// Eventually polls check until it returns nil, and fails the test with its last error after Patience.
func Eventually(t testing.TB, check func() error) {
	t.Helper()
	deadline := time.Now().Add(Patience)
	for {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("still after %v: %v", Patience, err)
		}
		time.Sleep(10 * time.Millisecond)
	}
}

// Receive returns the next value from a channel, and fails the test after Patience.
func Receive[T any](t testing.TB, from <-chan T) T {
	t.Helper()
	select {
	case value := <-from:
		return value
	case <-time.After(Patience):
		t.Fatalf("nothing arrived in %v", Patience)
		panic("unreachable")
	}
}
