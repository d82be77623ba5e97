package client_test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"net"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/chubbytest"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/testenv"
	"github.com/chubby/chubby/internal/testrelay"
)

func TestMain(m *testing.M) {
	// Most tests only wait for leases. A -parallel on the command line still wins.
	if err := flag.Set("test.parallel", "6"); err != nil {
		panic(err)
	}
	net.DefaultResolver = &net.Resolver{PreferGo: true, Dial: dialTestResolver}
	code := m.Run()
	if err := leaks(); code == 0 && err != nil {
		fmt.Fprintln(os.Stderr, err)
		code = 1
	}
	os.Exit(code)
}

// leaks waits for the library's goroutines to end. Idle connections between the cells' etcd members may linger.
func leaks() error {
	for deadline := time.Now().Add(testenv.Patience); ; {
		err := goleak.Find()
		if err == nil || !strings.Contains(err.Error(), "chubby/client.") && !strings.Contains(err.Error(), "chubby/internal/link.") {
			return nil
		}
		if time.Now().After(deadline) {
			return err
		}
	}
}

const (
	file = api.Root + "/file"
	// shortLease is for sessions that are to run out. It leaves a loaded machine time to renew until then.
	shortLease = 4 * time.Second
)

var forWriting = client.OpenOptions{Write: true, Create: client.MayCreate}

// fixture is a cell, and a client without a cache that shows what the cell holds.
type fixture struct {
	*testing.T
	ctx   context.Context
	cell  *chubbytest.Cell
	other *client.Client
}

func start(t *testing.T) *fixture {
	t.Helper()
	t.Parallel()
	return on(t, chubbytest.Start(t))
}

// startAlone is for a test that keeps the processors busy, and would make others miss their renewals.
func startAlone(t *testing.T) *fixture {
	t.Helper()
	return on(t, chubbytest.Start(t))
}

func on(t *testing.T, cell *chubbytest.Cell) *fixture {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 4*testenv.Patience)
	t.Cleanup(cancel)
	return &fixture{T: t, ctx: ctx, cell: cell, other: cell.ClientWith(t, client.Config{CacheBytes: client.NoCache})}
}

// subject is a client whose network the test controls.
type subject struct {
	*client.Client
	f       *fixture
	network *testrelay.Relay
	session chan client.SessionEvent
}

func (f *fixture) subject(config client.Config) *subject {
	f.Helper()
	s := &subject{f: f, network: testrelay.Listen(f), session: make(chan client.SessionEvent, 1000)}
	config.Dial, config.OnSession = s.network.Dial, func(event client.SessionEvent) { s.session <- event }
	s.Client = f.cell.ClientWith(f, config)
	f.Cleanup(s.network.Heal)
	return s
}

func (s *subject) cut() { s.network.Blackhole(testrelay.Both) }

// expect checks the very next session events.
func (s *subject) expect(kinds ...client.SessionEventKind) {
	s.f.Helper()
	for _, kind := range kinds {
		equal(s.f, "the next session event", testenv.Receive(s.f, s.session), client.SessionEvent{Kind: kind, Cell: "local"})
	}
}

// await skips other session events.
func (s *subject) await(kind client.SessionEventKind) {
	s.f.Helper()
	for testenv.Receive(s.f, s.session).Kind != kind {
		continue
	}
}

// briefly returns a context for a call that is expected to run out of time.
func (f *fixture) briefly() context.Context {
	ctx, cancel := context.WithTimeout(f.ctx, 100*time.Millisecond)
	f.Cleanup(cancel)
	return ctx
}

func (f *fixture) write(path, contents string) {
	f.Helper()
	must(f.other.Commit(f.ctx, client.Transaction{Parents: true, Do: []client.Operation{{Path: path, Contents: []byte(contents)}}}))(f)
}

// awaitContents takes "absent" for a file that does not exist.
func (f *fixture) awaitContents(path, want string) {
	f.Helper()
	testenv.Eventually(f, func() error {
		got, err := f.other.ReadFile(f.ctx, path)
		if errors.Is(err, api.ErrNotFound) {
			got.Contents, err = "absent", nil
		}
		if err == nil && got.Contents != want {
			return fmt.Errorf("%s is %q, want %q", path, got.Contents, want)
		}
		return err
	})
}

// awaitCount waits for the cell to have this many "sessions" or "handles".
func (f *fixture) awaitCount(what string, want uint64) {
	f.Helper()
	testenv.Eventually(f, func() error {
		status := must(f.other.Status(f.ctx))(f)
		if got := map[string]uint64{"sessions": status.GetSessions(), "handles": status.GetHandles()}[what]; got != want {
			return fmt.Errorf("the cell has %d %s, want %d", got, what, want)
		}
		return nil
	})
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("unexpected error of kind %q: %v", api.KindOf(err), err)
	}
}

// must is used as must(call())(t), and fails the test on an error.
func must[T any](value T, err error) func(testing.TB) T {
	return func(t testing.TB) T {
		t.Helper()
		check(t, err)
		return value
	}
}

func errOf[T any](_ T, err error) error { return err }

func equal[T any](t testing.TB, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("%s:\n got %+v\nwant %+v", what, got, want)
	}
}

// refused checks an error's kind, and that its message names the cause.
func refused(t testing.TB, err error, kind api.Kind, cause string) {
	t.Helper()
	if api.KindOf(err) != kind || !errors.Is(err, kind) || !strings.Contains(err.Error(), cause) {
		t.Fatalf("got the error %q of kind %q; want kind %q, mentioning %q", fmt.Sprint(err), api.KindOf(err), kind, cause)
	}
}

func background(call func() error) <-chan error {
	result := make(chan error, 1)
	go func() { result <- call() }()
	return result
}

// running runs a call until the returned function, or the test's end, cancels it. That returns its result.
func (f *fixture) running(call func(context.Context) error) (stop func() error) {
	ctx, cancel := context.WithCancel(f.ctx)
	var err error
	done := make(chan struct{})
	go func() {
		defer close(done)
		err = call(ctx)
	}()
	stop = func() error {
		f.Helper()
		cancel()
		testenv.Receive(f, done)
		return err
	}
	f.Cleanup(func() { _ = stop() })
	return stop
}
