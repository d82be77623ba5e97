package testrelay_test

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"testing"
	"time"

	"github.com/chubby/chubby/internal/testenv"
	"github.com/chubby/chubby/internal/testrelay"
)

// start returns a relay, and a function that makes a connection through it and returns both ends.
func start(t *testing.T) (*testrelay.Relay, func() (client, server net.Conn)) {
	t.Helper()
	t.Parallel()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { listener.Close() })
	relay := testrelay.Start(t, listener.Addr().String())
	return relay, func() (client, server net.Conn) {
		if client, err = net.Dial("tcp", relay.Address()); err != nil {
			t.Fatal(err)
		}
		if server, err = listener.Accept(); err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { client.Close(); server.Close() })
		send(t, client, "hello")
		expect(t, server, "hello")
		return client, server
	}
}

func send(t *testing.T, to net.Conn, text string) {
	t.Helper()
	if _, err := io.WriteString(to, text); err != nil {
		t.Fatal(err)
	}
}

func read(from net.Conn, size int, wait time.Duration) (string, error) {
	_ = from.SetReadDeadline(time.Now().Add(wait))
	got := make([]byte, size)
	n, err := io.ReadFull(from, got)
	return string(got[:n]), err
}

func expect(t *testing.T, from net.Conn, want string) {
	t.Helper()
	if got, err := read(from, len(want), testenv.Patience); got != want {
		t.Fatalf("read %q, %v; want %q", got, err, want)
	}
}

func expectSilence(t *testing.T, from net.Conn) {
	t.Helper()
	if got, err := read(from, 1, 50*time.Millisecond); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatalf("read %q, %v; want silence", got, err)
	}
}

func expectEnd(t *testing.T, from net.Conn) {
	t.Helper()
	if got, err := read(from, 1, testenv.Patience); err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatalf("read %q, %v; want the connection's end", got, err)
	}
}

func TestBlackholeHoldsOneDirectionUntilHealed(t *testing.T) {
	relay, connect := start(t)
	client, server := connect()
	relay.Blackhole(testrelay.ToServer)
	send(t, client, "up")
	send(t, server, "down")
	expect(t, client, "down")
	client.Close()
	expectSilence(t, server)
	relay.Heal()
	expect(t, server, "up")
	expectEnd(t, server)
}

func TestDropLosesWhatWasHeld(t *testing.T) {
	relay, connect := start(t)
	client, server := connect()
	relay.Blackhole(testrelay.Both)
	send(t, server, "reply")
	testenv.Eventually(t, func() error {
		if held := relay.Held(testrelay.ToClient); held != len("reply") {
			return fmt.Errorf("%d bytes are held", held)
		}
		return nil
	})
	relay.Drop()
	relay.Heal()
	expectEnd(t, client)
	connect()
	if got := relay.Accepted(); got != 2 {
		t.Fatalf("accepted %d connections, want 2", got)
	}
}

func TestStrandSparesNewConnections(t *testing.T) {
	relay, connect := start(t)
	client, server := connect()
	relay.Strand()
	relay.Heal()
	send(t, client, "lost")
	connect()
	expectSilence(t, server)
}

func TestDelay(t *testing.T) {
	relay, connect := start(t)
	client, server := connect()
	const delay = 100 * time.Millisecond
	relay.Delay(testrelay.ToClient, delay)
	began := time.Now()
	send(t, server, "late")
	expect(t, client, "late")
	if took := time.Since(began); took < delay {
		t.Fatalf("arrived after %v, want at least %v", took, delay)
	}
}
