package namefront

import (
	"context"
	"flag"
	"fmt"
	"io"
	"maps"
	"net"
	"path"
	"sync"
	"testing"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"github.com/chubby/chubby/chubbytest"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/client/naming"
	"github.com/chubby/chubby/internal/testenv"
)

var fullStorm = flag.Bool("storm", false, "run TestStorm at the paper's size: 3,000 clients and 3,000 names")

// callCounter counts the gRPC calls that leave a client, by method, from the bytes that it sends.
type callCounter struct {
	mu    sync.Mutex
	calls map[string]int
}

type tappedConn struct {
	net.Conn
	tap *io.PipeWriter
}

func (c tappedConn) Write(p []byte) (int, error) {
	_, _ = c.tap.Write(p)
	return c.Conn.Write(p)
}

func (c tappedConn) Close() error {
	c.tap.Close()
	return c.Conn.Close()
}

func (c *callCounter) dial(ctx context.Context, address string) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, err
	}
	sent, tap := io.Pipe()
	go func() {
		defer sent.Close()
		_, err := io.CopyN(io.Discard, sent, int64(len(http2.ClientPreface)))
		frames := http2.NewFramer(nil, sent)
		frames.ReadMetaHeaders = hpack.NewDecoder(4096, nil)
		for err == nil {
			var frame http2.Frame
			frame, err = frames.ReadFrame()
			if headers, ok := frame.(*http2.MetaHeadersFrame); ok {
				c.mu.Lock()
				c.calls[path.Base(headers.PseudoValue("path"))]++
				c.mu.Unlock()
			}
		}
	}()
	return tappedConn{conn, tap}, nil
}

// reads returns all calls but those that find the master and stay in touch with
// it. CreateSession would be among them.
func (c *callCounter) reads() map[string]int {
	c.mu.Lock()
	defer c.mu.Unlock()
	reads := maps.Clone(c.calls)
	delete(reads, "Locate")
	delete(reads, "KeepAlive")
	return reads
}

// TestStorm is §4.3: a job's processes all start, and each looks up every other.
func TestStorm(t *testing.T) {
	clients, size := 60, 600
	if *fullStorm {
		clients, size = 3000, 3000
	}
	cell := chubbytest.Start(t)
	writer := cell.Client(t)
	fill(t, writer, "prod/job", size, "192.0.2.1:80")
	counter := &callCounter{calls: map[string]int{}}
	counted := cell.ClientWith(t, client.Config{Dial: counter.dial})
	f := start(t, counted, defaultLimits)

	var all []*naming.Client
	for _, n := range []int{1, clients} {
		began := time.Now()
		all = storm(t, f.Addr(), n, instances("job.prod", size))
		reads := counter.reads()
		t.Logf("%d clients, %d names each: %v; reads of the cell since the server started: %v", n, size, time.Since(began).Round(time.Millisecond), reads)
		if !maps.Equal(reads, map[string]int{"Follow": 1}) {
			t.Errorf("after %d clients the cell has had the reads %v; want one Follow", n, reads)
		}
	}

	// Siblings spare a client all but about one name in a hundred.
	asked := f.metric("lookups_total") / float64(1+clients)
	t.Logf("each client asked the server for %.1f names", asked)
	if asked > float64(size/10) {
		t.Errorf("that is too many of %d", size)
	}

	began := time.Now()
	fill(t, writer, "prod/job", 1, "192.0.2.2:80")
	each(all, func(_ int, c *naming.Client) { _, _ = c.Lookup(t.Context(), "0.job.prod") })
	for _, c := range all {
		testenv.Eventually(t, func() error { return resolves(t.Context(), c, "0.job.prod", "192.0.2.2:80") })
	}
	t.Logf("a change reached all %d caches in %v", len(all), time.Since(began).Round(time.Millisecond))

	// The counter does see reads when there are some.
	_, err := naming.Lookup(t.Context(), counted, "0.job.prod")
	check(t, err)
	testenv.Eventually(t, func() error {
		if reads := counter.reads(); reads["GetContentsAndStat"] != 1 {
			return fmt.Errorf("a direct lookup was counted as %v", reads)
		}
		return nil
	})
}

// storm has n new clients, each on its own connection, look up every name, one at a time.
func storm(t *testing.T, address string, n int, names []string) []*naming.Client {
	clients := make([]*naming.Client, n)
	each(clients, func(i int, _ *naming.Client) {
		c, err := naming.NewClient(naming.Config{Addresses: []string{address}})
		if err == nil {
			clients[i] = c
			t.Cleanup(c.Close)
		}
		for j := 0; j < len(names) && err == nil; j++ {
			err = resolves(t.Context(), c, names[(i+j)%len(names)], "192.0.2.1:80")
		}
		if err != nil {
			t.Errorf("client %d: %v", i, err)
		}
	})
	if t.Failed() {
		t.FailNow()
	}
	return clients
}

func each(clients []*naming.Client, do func(int, *naming.Client)) {
	var all sync.WaitGroup
	for i, c := range clients {
		all.Go(func() { do(i, c) })
	}
	all.Wait()
}

func resolves(ctx context.Context, c *naming.Client, name, address string) error {
	result, err := c.Lookup(ctx, name)
	if err == nil && (len(result.Records) != 1 || result.Records[0].Name != name || result.Records[0].Address() != address || result.Stale) {
		return fmt.Errorf("%s is %+v; want %s", name, result, address)
	}
	return err
}
