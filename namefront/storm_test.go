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

// reads returns the calls that fetch data or open a session, and how many
// times the client has connected to the master.
func (c *callCounter) reads() (reads map[string]int, connections int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	reads = maps.Clone(c.calls)
	delete(reads, "Locate")
	delete(reads, "KeepAlive")
	return reads, c.calls["KeepAlive"]
}

// TestStorm is §4.3: a job's processes all start, and each looks up every other.
func TestStorm(t *testing.T) {
	clients, size := 60, 600
	if *fullStorm {
		clients, size = 3000, 3000
	}
	cell := chubbytest.Start(t)
	writer := cell.Client(t)
	fill(t, writer, "prod/job", size, addressBefore)
	counter := &callCounter{calls: map[string]int{}}
	counted := cell.ClientWith(t, client.Config{Dial: counter.dial})
	f := start(t, counted, defaultLimits)
	masterReads := func() uint64 {
		status, err := writer.Status(t.Context())
		check(t, err)
		return status.GetReads()
	}

	for _, n := range []int{1, clients} {
		fill(t, writer, "prod/job", 1, addressBefore)
		f.await("0.job.prod", "0.job.prod=192.0.2.1")
		before, began := f.metric("lookups_total"), time.Now()
		awaitStep := startJob(t, f.Addr(), n, size)
		awaitStep("resolved")
		asked := (f.metric("lookups_total") - before) / float64(n)
		t.Logf("%d clients resolved %d names each in %v, asking the server for %.1f each", n, size, time.Since(began).Round(time.Millisecond), asked)
		if asked > float64(size/10) {
			t.Error("siblings should spare a client all but about one name in a hundred")
		}

		began = time.Now()
		fill(t, writer, "prod/job", 1, addressAfter)
		awaitStep("changed")
		reads, connections := counter.reads()
		t.Logf("all had a change %v after its write began; calls to the master so far: %v", time.Since(began).Round(time.Millisecond), reads)
		// A machine that is short of CPU can cost the server its connection, which it resumes.
		if len(reads) != 1 || reads["Follow"] < 1 || reads["Follow"] > connections {
			t.Errorf("want nothing but one Follow on each of %d connections", connections)
		}
		if served := masterReads(); served != 0 {
			t.Errorf("the master has served %d reads", served)
		}
	}

	// Both counts do see reads when there are some.
	_, err := naming.Lookup(t.Context(), counted, "0.job.prod")
	check(t, err)
	if masterReads() == 0 {
		t.Error("the master did not count a direct lookup")
	}
	testenv.Eventually(t, func() error {
		if reads, _ := counter.reads(); reads["GetContentsAndStat"] != 1 {
			return fmt.Errorf("a direct lookup was counted as %v", reads)
		}
		return nil
	})
}
