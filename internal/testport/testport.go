// Package testport hands out loopback ports to tests, in any number of processes at once.
package testport

import (
	"io"
	"math/rand/v2"
	"net"
	"runtime"
	"strconv"
	"syscall"
	"testing"
)

// Host is the only loopback address that macOS has.
const Host = "127.0.0.1"

// Ports come from below every system's ephemeral range, so that no outgoing
// connection takes one while its process is down. Each has a twin, portCount
// higher, on which the test listens for as long as it wants the port. That is a
// lock which all runs see, and which the kernel frees if the run dies.
const (
	firstPort = 20000
	portCount = 6000
)

// Reserve reserves a port that is free for TCP and UDP, until the test ends.
func Reserve(t testing.TB) int {
	t.Helper()
	for range portCount {
		port := firstPort + rand.IntN(portCount) //nolint:gosec // A port needs no secrecy.
		twin, err := net.Listen("tcp", Address(port+portCount))
		if err != nil {
			continue
		}
		if free(port) {
			t.Cleanup(func() { _ = twin.Close() })
			return port
		}
		_ = twin.Close()
	}
	t.Fatalf("no port is free from %d to %d", firstPort, firstPort+portCount-1)
	return 0
}

func free(port int) bool {
	if runtime.GOOS == "linux" {
		// A child forked meanwhile would hold the probes open until its exec. Elsewhere net takes this lock itself.
		syscall.ForkLock.RLock()
		defer syscall.ForkLock.RUnlock()
	}
	return opens(net.Listen("tcp", Address(port))) && opens(net.ListenPacket("udp", Address(port)))
}

func opens(socket io.Closer, err error) bool { return err == nil && socket.Close() == nil }

// Address returns the host:port of a port.
func Address(port int) string { return net.JoinHostPort(Host, strconv.Itoa(port)) }
