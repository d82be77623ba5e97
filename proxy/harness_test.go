package proxy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/chubbytest"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/testenv"
	"github.com/chubby/chubby/internal/testrelay"
)

// site is a cell in the test's own process.
type site struct {
	*testing.T
	cell *chubbytest.Cell
	ctx  context.Context
	// direct caches nothing, and speaks to the master itself.
	direct *client.Client
}

func newSite(t *testing.T) *site {
	t.Parallel()
	return newSiteAlone(t)
}

// newSiteAlone is for a test whose work would starve the others' cells.
func newSiteAlone(t *testing.T) *site { return siteOf(t, chubbytest.Start(t)) }

func siteOf(t *testing.T, cell *chubbytest.Cell) *site {
	x := &site{T: t, cell: cell}
	ctx, cancel := context.WithTimeout(t.Context(), 2*testenv.Patience)
	t.Cleanup(cancel)
	x.ctx, x.direct = ctx, x.cell.ClientWith(t, client.Config{CacheBytes: client.NoCache, Lease: api.MaxLease})
	return x
}

// running is a proxy that serves until the test ends, or until it is stopped.
type running struct {
	*part
	shutDown func()
}

func (x *site) proxy(config Config) running {
	x.Helper()
	if config.Listen = "127.0.0.1:0"; config.Cell == nil {
		config.Cell = x.cell.Addresses()
	}
	config.Logger = cmp.Or(config.Logger, slog.New(slog.NewTextHandler(x.Output(), nil)))
	whole := must(New(config))
	p := running{part: &part{Proxy: whole}}
	ctx, cancel := context.WithCancel(context.Background())
	served := make(chan error)
	go func() { served <- whole.Serve(ctx) }()
	p.shutDown = sync.OnceFunc(func() {
		if cancel(); <-served != nil {
			x.Error("the proxy has failed")
		}
	})
	x.Cleanup(p.shutDown)
	testenv.Eventually(x, p.Ready)
	p.part = whole.parts()[0]
	return p
}

func (x *site) client(p running, config client.Config) *client.Client {
	config.Addresses = append([]string{p.Addr()}, config.Addresses...)
	return x.cell.ClientWith(x.T, config)
}

func (x *site) raw(p running) chubbyv1.ChubbyClient {
	conn := must(grpc.NewClient("passthrough:///"+p.Addr(), grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithNoProxy()))
	x.Cleanup(func() { _ = conn.Close() })
	return chubbyv1.NewChubbyClient(conn)
}

func (x *site) write(name, contents string) {
	x.Helper()
	_, err := x.direct.WriteFile(x.ctx, path(name), []byte(contents))
	x.ok(err)
}

func (x *site) reads(c *client.Client, name, want string) {
	x.Helper()
	if file, err := c.ReadFile(x.ctx, path(name)); err != nil || file.Contents != want {
		x.Fatalf("%s has %q (%v), want %q", name, file.Contents, err, want)
	}
}

func (x *site) status() *chubbyv1.StatusResponse { return must(x.direct.Status(x.ctx)) }

// masterReads returns how many reads the master serves during work.
func (x *site) masterReads(work func()) uint64 {
	before := x.status().GetReads()
	work()
	return x.status().GetReads() - before
}

// settles waits until work costs the master no read. A starved proxy empties its cache, and so may need a second try.
func (x *site) settles(work func()) {
	x.Helper()
	testenv.Eventually(x, func() error {
		if n := x.masterReads(work); n != 0 {
			return fmt.Errorf("the master has served %d reads", n)
		}
		return nil
	})
}

func (x *site) await(what string, holds func() bool) {
	x.Helper()
	testenv.Eventually(x, func() error {
		if !holds() {
			return errors.New("still waiting until " + what)
		}
		return nil
	})
}

func (x *site) ok(err error) {
	x.Helper()
	if err != nil {
		x.Fatal(err)
	}
}

// wires are a proxy's two connections to the master, each through a relay of its own.
type wires struct {
	data, control *testrelay.Relay
	dials         atomic.Int64
}

func (x *site) wires() *wires { return &wires{data: testrelay.Listen(x), control: testrelay.Listen(x)} }

func (w *wires) dial(ctx context.Context, address string) (net.Conn, error) {
	if w.dials.Add(1)%2 == 0 {
		return w.control.Dial(ctx, address)
	}
	return w.data.Dial(ctx, address)
}

func path(name string) string { return api.Root + "/" + name }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
