package dnsfront

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/chubby/chubby/chubbytest"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/testenv"
)

// absentCell returns a client that never reaches a cell.
func absentCell(t testing.TB) *client.Client {
	t.Helper()
	c, err := client.New(client.Config{Dial: func(context.Context, string) (net.Conn, error) { return nil, errors.New("no cell") }})
	check(t, err)
	t.Cleanup(c.Close)
	return c
}

func TestNothingIsDeniedBeforeLoading(t *testing.T) {
	t.Parallel()
	b := launch(t, absentCell(t), Config{})
	// Any outside name might be in a zone that is still to come.
	b.expect("web.prod A", "SERVFAIL", "chubby.internal. SOA", "SERVFAIL", "example.org. A", "SERVFAIL")
	if b.Ready() == nil {
		t.Error("it is ready")
	}
}

func (b *bridge) saysStale(asked string) bool {
	b.t.Helper()
	for _, option := range b.udp(question(asked).SetEdns0(1232, false)).IsEdns0().Option {
		if ede, ok := option.(*dns.EDNS0_EDE); ok && ede.InfoCode == dns.ExtendedErrorCodeStaleAnswer {
			return true
		}
	}
	return false
}

func TestStaleNames(t *testing.T) {
	t.Parallel()
	cell := chubbytest.Start(t)
	c := cell.Client(t)
	put(t, c, "web", "192.0.2.1")
	putZone(t, c, exampleZone)
	patient, hasty := start(t, cell.Client(t), Config{}), start(t, cell.Client(t), Config{MaxStale: 300 * time.Millisecond})
	if patient.saysStale("web A") || patient.metric("stale_seconds") != 0 {
		t.Error("current names are said to be stale")
	}

	cell.Stop(0)
	hasty.await("web A", "SERVFAIL")
	hasty.expect("unknown A", "SERVFAIL", "ns.example. A", "SERVFAIL")
	if hasty.Ready() == nil {
		t.Error("a bridge that answers nothing is ready")
	}
	testenv.Eventually(t, func() error {
		if patient.metric("stale_seconds") == 0 {
			return errors.New("stale_seconds is 0")
		}
		return nil
	})
	patient.expect("web A", "NOERROR aa | web A 192.0.2.1", "unknown A", noName, "ns.example. A", "NOERROR aa | ns.example. A 192.0.2.53")
	check(t, patient.Ready())
	if !patient.saysStale("web A") || !patient.saysStale("unknown A") || !strings.Contains(patient.logged(), "serving stale names") {
		t.Errorf("the staleness is not reported; the log says %s", patient.logged())
	}

	cell.Restart(0)
	put(t, c, "web", "192.0.2.2")
	for _, b := range []*bridge{patient, hasty} {
		b.await("web A", "NOERROR aa | web A 192.0.2.2")
		b.awaitMetric("stale_seconds", 0)
		if b.saysStale("web A") {
			t.Error("current names are said to be stale")
		}
	}
}

func TestFailOverLosesNoChange(t *testing.T) {
	t.Parallel()
	cell := chubbytest.StartReplicas(t, 3)
	c := cell.Client(t)
	put(t, c, "web/0", "192.0.2.1")
	b := start(t, cell.Client(t), Config{})
	cell.Stop(cell.Master())
	b.expect("web A", "NOERROR aa | web A 192.0.2.1")
	put(t, c, "web/1", "192.0.2.2")
	b.await("web A", "NOERROR aa | web A 192.0.2.1, web A 192.0.2.2")
}

// meter counts the bytes that a client and its cell exchange.
type meter struct {
	net.Conn
	bytes *atomic.Int64
}

func (m meter) Read(p []byte) (int, error) {
	n, err := m.Conn.Read(p)
	m.bytes.Add(int64(n))
	return n, err
}

func (m meter) Write(p []byte) (int, error) {
	m.bytes.Add(int64(len(p)))
	return m.Conn.Write(p)
}

func TestTrafficWithTheCell(t *testing.T) {
	t.Parallel()
	cell := chubbytest.Start(t)
	c := cell.Client(t)
	fill(t, c, "web", 5000)
	var bytes atomic.Int64
	b := start(t, cell.ClientWith(t, client.Config{Dial: func(ctx context.Context, address string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, "tcp", address)
		return meter{conn, &bytes}, err
	}}), Config{})
	if loaded := bytes.Load(); loaded < 5000*10 {
		t.Fatalf("the meter saw only %d bytes of the names", loaded)
	}
	// Heartbeats go on whatever happens.
	within := func(what string, work func()) {
		before, began := bytes.Load(), time.Now()
		work()
		if used, allowed := bytes.Load()-before, 2000+int64(500*time.Since(began).Seconds()); used > allowed {
			t.Errorf("%s took %d bytes, want at most %d", what, used, allowed)
		}
	}
	within("a flood of unknown names", func() {
		for i := range 2000 {
			b.expect(fmt.Sprintf("x%d.web A", i), noName)
		}
	})
	within("one change", func() {
		put(t, c, "web/7", "192.0.2.7")
		b.await("7.web A", "NOERROR aa | 7.web A 192.0.2.7")
	})
	if replies := b.metric("replies_total"); replies < 4001 {
		t.Errorf("%v replies were counted", replies)
	}
}
