package rig

import (
	"testing"

	"github.com/chubby/chubby/internal/testport"
)

// Host is the address of every process.
const Host = testport.Host

// Port reserves a port that is free for TCP and UDP, until the test ends.
func Port(t testing.TB) int {
	t.Helper()
	return testport.Reserve(t)
}

// Address returns the host:port of a port.
func Address(port int) string { return testport.Address(port) }
