package proxy

import (
	"context"
	"fmt"
	"net"
	"strconv"
	"sync/atomic"
	"testing"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/testenv"
	"github.com/chubby/chubby/internal/testrelay"
)

func TestTheMasterKnowsASessionOnlyWhileItHoldsSomething(t *testing.T) {
	x := newSite(t)
	p := x.proxy(Config{})
	x.write("f", "contents")
	told := make(chan client.SessionEvent, 10)
	c := x.client(p, client.Config{OnSession: func(event client.SessionEvent) { told <- event }})
	reading := must(c.Open(x.ctx, path("f"), client.OpenOptions{}))
	knows := func(want uint64) {
		t.Helper()
		// Beside it there are the test's own session, and the proxy's carrier and share.
		x.await(fmt.Sprint("the master knows ", want, " of the proxy's clients"), func() bool { return x.status().GetSessions() == 3+want })
		if file := must(reading.GetContentsAndStat(x.ctx)); file.Contents != "contents" || len(told) > 0 {
			t.Fatalf("the client has noticed: it reads %q, and has %d events", file.Contents, len(told))
		}
	}
	knows(0)
	lock := must(c.Open(x.ctx, path("lock"), client.OpenOptions{Write: true, Create: client.MustCreate}))
	must(lock.Acquire(x.ctx, client.LockOptions{}))
	knows(1)
	lock.Close(x.ctx)
	knows(0)
}

// metered counts what is written to a connection.
type metered struct {
	net.Conn
	bytes *atomic.Int64
}

func (m metered) Write(data []byte) (int, error) {
	m.bytes.Add(int64(len(data)))
	return m.Conn.Write(data)
}

func TestRenewalsStopAtTheProxy(t *testing.T) {
	const sessions, rounds = 100, 200
	x := newSite(t)
	var sent atomic.Int64
	raw := x.raw(x.proxy(Config{Dial: func(ctx context.Context, address string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, "tcp", address)
		return metered{conn, &sent}, err
	}}))
	request := &chubbyv1.KeepAliveRequest{}
	for i := range sessions {
		created := must(raw.CreateSession(x.ctx, &chubbyv1.CreateSessionRequest{LeaseMs: api.MaxLease.Milliseconds(), Light: i%2 == 0}))
		request.Renewals = append(request.Renewals, &chubbyv1.Renewal{Session: created.GetSession(), Epoch: created.GetEpoch(), Extend: true})
	}
	keepAlive := must(raw.KeepAlive(x.ctx))
	renewAll := func() {
		x.ok(keepAlive.Send(request))
		for granted := 0; granted < sessions; {
			for _, update := range must(keepAlive.Recv()).GetUpdates() {
				if granted++; update.GetLeaseMs() != api.MaxLease.Milliseconds() {
					t.Fatalf("got %v", update)
				}
			}
		}
	}
	renewAll()
	sent.Store(0)
	for range rounds {
		renewAll()
	}
	if sent.Load() > sessions*rounds {
		t.Errorf("%d renewals have caused %d bytes upstream", sessions*rounds, sent.Load())
	}
}

func TestEventsAndLocksOutliveAMoveAndAFailOver(t *testing.T) {
	x := newSite(t)
	first := x.proxy(Config{})
	parent := x.proxy(Config{})
	child := x.proxy(Config{Cell: []string{parent.Addr()}})
	// The child is out of reach until the first proxy has gone.
	way := testrelay.Start(t, child.Addr())
	way.Blackhole(testrelay.Both)
	c := x.client(first, client.Config{Addresses: []string{way.Address()}})
	x.ok(x.direct.Mkdir(x.ctx, path("d")))
	added := make(chan string, 10)
	dir := must(c.Open(x.ctx, path("d"), client.OpenOptions{Write: true, Events: client.ChildAdded, OnEvent: func(e client.Event) { added <- e.Child }}))
	sequencer := must(dir.Acquire(x.ctx, client.LockOptions{}))
	for i, upset := range []func(){func() {}, first.shutDown, func() { x.cell.Restart(0) }, way.Drop, func() {}} {
		upset()
		name := strconv.Itoa(i)
		if x.write("d/"+name, name); i == 1 {
			way.Heal()
		}
		if got := testenv.Receive(t, added); got != name || !must(c.CheckSequencer(x.ctx, sequencer)) {
			t.Fatalf("step %d: told of %q, and the lock is held: %v", i, got, dir.Held().Err() == nil)
		}
		x.reads(c, "d/"+name, name)
	}
	x.ok(dir.Release(x.ctx))
}
