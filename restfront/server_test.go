package restfront

import (
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/chubbytest"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/testenv"
)

// halfAPut promises four bytes and has two.
const halfAPut = "PUT " + files + "/f HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\nContent-Length: 4\r\n\r\nha"

// wantLastWords reads until the server hangs up.
func wantLastWords(t *testing.T, conn net.Conn, prefix string) {
	t.Helper()
	if got, err := io.ReadAll(conn); err != nil || !strings.HasPrefix(string(got), prefix) {
		t.Errorf("got %q (%v), want %q and the end", got, err, prefix)
	}
}

func TestHalfABodyIsNeverStored(t *testing.T) {
	t.Parallel()
	f := start(t)
	cut := f.dial(halfAPut)
	_ = cut.CloseWrite()
	wantLastWords(t, cut, "HTTP/1.1 400")

	impatient := defaultLimits
	impatient.transfer = 200 * time.Millisecond
	hasty := startOn(t, f.cell, impatient)
	wantLastWords(t, hasty.dial(halfAPut), "")
	wantLastWords(t, hasty.dial("GET / HT"), "")
	f.get(files + "/f").is(404)
}

func TestLimitsOnBodiesAndConnections(t *testing.T) {
	t.Parallel()
	small := defaultLimits
	small.bodies, small.connections, small.transfer = 1, 2, testenv.Patience
	f := startOn(t, chubbytest.Start(t), small)
	slow := f.dial(halfAPut)
	f.awaitUse(f.server.bodies, 1)
	f.put(files+"/g", "x").fails(429, api.ErrOverLimit, "requests with a body")
	f.get(files + "/g").is(404)
	wantLastWords(t, f.dial(""), "")

	fmt.Fprint(slow, "lf")
	wantLastWords(t, slow, "HTTP/1.1 201")
	f.awaitUse(f.server.listener.(*cappedListener).quota, 1)
	wantLastWords(t, f.dial("GET "+files+"/f HTTP/1.0\r\n\r\n"), "HTTP/1.0 200")
}

func TestShutdownLetsAWriteFinish(t *testing.T) {
	t.Parallel()
	f := start(t)
	slow := f.dial(halfAPut)
	f.awaitUse(f.server.bodies, 1)
	go f.stop()
	testenv.Receive(t, f.server.stopping.Done())
	fmt.Fprint(slow, "lf")
	wantLastWords(t, slow, "HTTP/1.1 201")
}

func TestWithoutTheCellTheCacheRunsOut(t *testing.T) {
	t.Parallel()
	impatient := defaultLimits
	impatient.call = 300 * time.Millisecond
	f := startWith(t, chubbytest.Start(t), client.Config{Lease: api.MinLease}, impatient)
	if _, err := f.cell.Client(t).WriteFile(t.Context(), "/ls/local/f", []byte("x")); err != nil {
		t.Fatal(err)
	}
	await := func(status int) {
		t.Helper()
		testenv.Eventually(t, func() error {
			if got, ready := f.get(files+"/f"), f.server.Ready(); got.status != status || (ready == nil) != (status == 200) {
				return fmt.Errorf("got %d %s, and Ready gives %w", got.status, got.body, ready)
			}
			return nil
		})
	}
	await(200)
	f.cell.Stop(0)
	await(503)
	f.put(files+"/f", "y").fails(503, api.ErrUnavailable, "")
	f.cell.Restart(0)
	await(200)
}

func TestAnErrorOfNoKnownKindIsA500(t *testing.T) {
	got := errorResponse(errors.New("a\xff<b>"))
	if want := "{\"kind\":\"internal\",\"message\":\"a\uFFFD\\u003cb\\u003e\"}\n"; got.status != 500 || got.body != want {
		t.Errorf("got %d %s, want %s", got.status, got.body, want)
	}
}
