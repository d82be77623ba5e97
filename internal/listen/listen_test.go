package listen_test

import (
	"net"
	"testing"
	"time"

	"github.com/chubby/chubby/internal/listen"
	"github.com/chubby/chubby/internal/testenv"
)

func TestConnectionsPastTheLimitAreClosedAndPlacesAreFreed(t *testing.T) {
	plain, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	l := listen.Cap(plain, 1)
	defer l.Close()
	accepted := make(chan net.Conn, 3)
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			accepted <- conn
		}
	}()
	dial := func() net.Conn {
		conn, err := net.Dial("tcp", l.Addr().String())
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = conn.Close() })
		return conn
	}
	requireClosed := func(conn net.Conn) {
		t.Helper()
		start := time.Now()
		_ = conn.SetDeadline(start.Add(testenv.Patience))
		if _, _ = conn.Read(make([]byte, 1)); time.Since(start) >= testenv.Patience {
			t.Fatal("the connection is still open")
		}
	}
	dial()
	first := testenv.Receive(t, accepted)
	requireClosed(dial())
	_ = first.Close()
	third := dial()
	testenv.Receive(t, accepted)
	l.CloseConnections()
	requireClosed(third)
}
