package naming_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/client/naming"
	"github.com/chubby/chubby/internal/testenv"
	"github.com/chubby/chubby/namefront"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// commit applies operations whose paths are below the names directory.
func commit(t *testing.T, c *client.Client, operations ...client.Operation) {
	t.Helper()
	for i := range operations {
		operations[i].Path = api.NamesDir + "/" + operations[i].Path
	}
	if _, err := c.Commit(t.Context(), client.Transaction{Parents: true, Do: operations}); err != nil {
		t.Fatal(err)
	}
}

func put(path, contents string) client.Operation {
	return client.Operation{Path: path, Contents: []byte(contents)}
}

func remove(path string) client.Operation {
	return client.Operation{Action: client.Remove, Path: path}
}

// serve runs a name server, and returns once it has the names.
func serve(t *testing.T, c *client.Client) (address string, stop func()) {
	t.Helper()
	server := must(namefront.New(namefront.Config{Client: c, Listen: "127.0.0.1:0", Logger: slog.New(slog.DiscardHandler)}))
	ctx, cancel := context.WithCancel(context.Background())
	served := make(chan error, 1)
	go func() { served <- server.Serve(ctx) }()
	stop = sync.OnceFunc(func() {
		cancel()
		if err := <-served; err != nil {
			t.Error(err)
		}
	})
	t.Cleanup(stop)
	testenv.Eventually(t, server.Ready)
	return server.Addr(), stop
}

func newClient(t *testing.T, config naming.Config) *naming.Client {
	c := must(naming.NewClient(config))
	t.Cleanup(c.Close)
	return c
}

// describe gives a result in one line, such as "0.web=192.0.2.1:80 stale".
func describe(result naming.Result, err error) string {
	var words []string
	for _, r := range result.Records {
		words = append(words, r.Name+"="+r.Address())
	}
	if err != nil {
		words = append(words, string(api.KindOf(err)))
	}
	if result.Stale {
		words = append(words, "stale")
	}
	return strings.Join(words, " ")
}

func awaitAnswer(t *testing.T, c *naming.Client, name, want string) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if got := describe(c.Lookup(t.Context(), name)); got != want {
			return fmt.Errorf("%s is %q; want %q", name, got, want)
		}
		return nil
	})
}

// network makes connections that a test can break.
type network struct {
	mu      sync.Mutex
	conns   []*faultyConn
	refused map[string]bool
}

type faultyConn struct {
	net.Conn
	address string
	deaf    atomic.Bool
}

func (c *faultyConn) Read(p []byte) (int, error) {
	for {
		if n, err := c.Conn.Read(p); err != nil || !c.deaf.Load() {
			return n, err
		}
	}
}

func (n *network) dial(ctx context.Context, address string) (net.Conn, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.refused[address] {
		return nil, errors.New("the network is cut")
	}
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, err
	}
	n.conns = append(n.conns, &faultyConn{Conn: conn, address: address})
	return n.conns[len(n.conns)-1], nil
}

// refuse breaks the connections to the given addresses and refuses new ones. Others work again.
func (n *network) refuse(addresses ...string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.refused = map[string]bool{}
	for _, address := range addresses {
		n.refused[address] = true
	}
	for _, conn := range n.conns {
		if n.refused[conn.address] {
			conn.Close()
		}
	}
}

// deafen loses all that comes in on the present connections, without closing them.
func (n *network) deafen() {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, conn := range n.conns {
		conn.deaf.Store(true)
	}
}
