package proxy

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"strconv"
	"sync/atomic"
	"testing"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/subscription"
	"github.com/chubby/chubby/internal/testenv"
	"github.com/chubby/chubby/internal/testrelay"
)

// ears has the events of any number of handles, as "name kind child".
type ears chan string

func newEars() ears { return make(ears, 20_000) }

func (x *site) subscribe(c *client.Client, e ears, name string, options client.OpenOptions) client.Handle {
	x.Helper()
	options.Events, options.OnEvent = client.AllEvents&^client.MasterFailedOver, func(event client.Event) { e <- fmt.Sprint(name, " ", event.Kind, " ", event.Child) }
	h, err := c.Open(x.ctx, path(name), options)
	x.ok(err)
	return h
}

func (x *site) hears(e ears, want ...string) {
	x.Helper()
	for _, next := range want {
		if got := testenv.Receive(x, e); got != next {
			x.Fatalf("told of %q, and not %q", got, next)
		}
	}
}

// guests counts the sessions of the proxy's that the master knows.
func (p running) guests() (n int) {
	p.do(func() {
		for _, s := range p.sessions {
			if s.guest != nil {
				n++
			}
		}
	})
	return n
}

func (x *site) fails(err error, kind api.Kind) {
	x.Helper()
	if !errors.Is(err, kind) {
		x.Fatalf("got %v, and not %s", err, kind)
	}
}

func TestOnlyALockOrAnEphemeralNodeBringsASessionToTheMaster(t *testing.T) {
	x := newSite(t)
	p, e := x.proxy(Config{}), newEars()
	holder := must(x.direct.Open(x.ctx, path("lock"), client.OpenOptions{Write: true, Create: client.MustCreate, Ephemeral: true}))
	sequencer := must(holder.Acquire(x.ctx, client.LockOptions{}))
	c := x.client(p, client.Config{})
	x.ok(c.MkdirAll(x.ctx, path("d/e")))
	x.subscribe(c, e, "d", client.OpenOptions{})
	h := x.subscribe(c, e, "d/f", client.OpenOptions{Write: true, ChangeACL: true, Create: client.MustCreate})
	x.ok(h.SetSequencer(x.ctx, sequencer))
	must(h.CompareAndSetContents(x.ctx, 1, []byte("new")))
	must(h.SetACL(x.ctx, client.ACL{Write: api.Admins}))
	x.ok(h.Delete(x.ctx))
	x.hears(e, "d child_added f", "d/f contents_modified ", "d child_modified f", "d child_modified f", "d/f handle_invalid ", "d child_removed f")
	must(c.Admin().AddUser(x.ctx, "alice"))
	if handles := x.status().GetHandles(); p.guests() != 0 || handles != 1 {
		t.Fatalf("the master knows %d of the proxy's clients, and has %d handles", p.guests(), handles)
	}

	for want, hold := range []func(*client.Client){
		func(c *client.Client) {
			must(must(c.Open(x.ctx, path("d"), client.OpenOptions{Write: true})).Acquire(x.ctx, client.LockOptions{}))
		},
		func(c *client.Client) {
			must(c.Open(x.ctx, path("mine"), client.OpenOptions{Create: client.MustCreate, Ephemeral: true}))
		},
		func(c *client.Client) { must(c.Open(x.ctx, path("lock"), client.OpenOptions{Write: true})) },
	} {
		if hold(x.client(p, client.Config{})); p.guests() != want+1 {
			t.Fatalf("the master knows %d of the proxy's clients, and not %d", p.guests(), want+1)
		}
	}
	holder.Close(x.ctx)
	must(x.direct.Stat(x.ctx, path("lock"))) // The last of them keeps it alive.
}

func TestALightHandleKeepsItsInstanceAndSequencerWhenItComesToLock(t *testing.T) {
	x := newSite(t)
	c := x.client(x.proxy(Config{}), client.Config{})
	open := func(c *client.Client, name string) client.Handle {
		return must(c.Open(x.ctx, path(name), client.OpenOptions{Write: true, Create: client.MayCreate}))
	}
	replaced, fenced, holder := open(c, "replaced"), open(c, "fenced"), open(x.direct, "lock")
	x.ok(fenced.SetSequencer(x.ctx, must(holder.Acquire(x.ctx, client.LockOptions{}))))
	x.ok(x.direct.Remove(x.ctx, path("replaced")))
	x.write("replaced", "a later instance")
	x.ok(holder.Release(x.ctx))
	for range 2 { // Before the master knows the session, and after.
		x.fails(errOf(replaced.SetContents(x.ctx, nil)), api.ErrStaleHandle)
		x.fails(errOf(fenced.SetContents(x.ctx, nil)), api.ErrStaleSequencer)
		x.fails(errOf(replaced.TryAcquire(x.ctx, client.LockOptions{})), api.ErrStaleHandle)
		x.fails(errOf(fenced.TryAcquire(x.ctx, client.LockOptions{})), api.ErrStaleSequencer)
	}
}

func TestASubscriberGoesBackToALightSessionAfterItsLock(t *testing.T) {
	x := newSite(t)
	p, e := x.proxy(Config{}), newEars()
	c := x.client(p, client.Config{})
	x.ok(c.Mkdir(x.ctx, path("d")))
	x.subscribe(c, e, "d", client.OpenOptions{})
	lock := must(c.Open(x.ctx, path("lock"), client.OpenOptions{Write: true, Create: client.MustCreate}))
	must(lock.Acquire(x.ctx, client.LockOptions{}))
	f := x.subscribe(c, e, "f", client.OpenOptions{Write: true, Create: client.MustCreate})
	lock.Close(x.ctx)
	// Changes go on throughout, so that some come while both sessions have the handles.
	for i, after := 0, 0; after < 10; i++ {
		x.write("d/"+strconv.Itoa(i), "")
		x.write("f", "")
		if x.hears(e, "d child_added "+strconv.Itoa(i), "f contents_modified "); p.guests() == 0 {
			after++
		}
	}
	must(f.SetContents(x.ctx, nil))
	x.hears(e, "f contents_modified ")
	if handles := x.status().GetHandles(); handles != 0 {
		t.Errorf("the master still has %d handles", handles)
	}
}

// switchboard connects a client to whichever server is chosen.
type switchboard struct {
	*testrelay.Relay
	server atomic.Pointer[string]
}

func (x *site) switchboard(first string) (*switchboard, client.Config) {
	b := &switchboard{Relay: testrelay.Listen(x)}
	b.server.Store(&first)
	return b, client.Config{Addresses: []string{first}, Dial: func(ctx context.Context, _ string) (net.Conn, error) { return b.Dial(ctx, *b.server.Load()) }}
}

func (b *switchboard) move(to string) {
	b.server.Store(&to)
	b.Drop()
}

func TestWritesAndEventsAreExactThroughMovesFailOversAndLocks(t *testing.T) {
	const seed, steps = 6, 300
	x := newSite(t)
	parent, random, e := x.proxy(Config{}), rand.New(rand.NewPCG(seed, 0)), newEars()
	servers := []string{parent.Addr(), x.proxy(Config{}).Addr(), x.proxy(Config{Cell: []string{parent.Addr()}}).Addr()}
	board, config := x.switchboard(servers[0])
	c := x.cell.ClientWith(t, config)
	x.ok(c.Mkdir(x.ctx, path("d")))
	x.subscribe(c, e, "d", client.OpenOptions{})
	f := x.subscribe(c, e, "f", client.OpenOptions{Write: true, Create: client.MustCreate})
	upsets := make(chan func(), steps)
	done := make(chan struct{})
	go func() {
		defer close(done)
		for upset := range upsets {
			upset()
		}
	}()
	var want []string
	for i := range uint64(steps) {
		switch to := servers[random.IntN(len(servers))]; {
		case i == steps/3:
			upsets <- func() { x.cell.Restart(0) }
		case i == steps*5/6:
			upsets <- func() {
				must(must(c.Open(x.ctx, path("lock"), client.OpenOptions{Write: true, Create: client.MustCreate})).Acquire(x.ctx, client.LockOptions{}))
			}
		case random.IntN(10) == 0:
			upsets <- func() { board.move(to) }
		}
		// Each would fail if it took effect twice.
		must(f.CompareAndSetContents(x.ctx, i+1, nil))
		x.ok(x.direct.Mkdir(x.ctx, path(fmt.Sprint("d/", i))))
		want = append(want, "f contents_modified ", fmt.Sprint("d child_added ", i))
	}
	close(upsets)
	<-done
	x.hears(e, want...)
}

func TestASubscriberThatMovesHearsOfDeletionsInTheirTurn(t *testing.T) {
	for name, next := range map[string]func(*site) string{
		"to the cell":      func(x *site) string { return x.cell.Addresses()[0] },
		"to another proxy": func(x *site) string { return x.proxy(Config{}).Addr() },
	} {
		t.Run(name, func(t *testing.T) {
			x := newSite(t)
			e, to := newEars(), next(x)
			board, config := x.switchboard(x.proxy(Config{}).Addr())
			c := x.cell.ClientWith(t, config)
			x.subscribe(c, e, "d", client.OpenOptions{Create: client.MustCreate, Directory: true})
			x.subscribe(c, e, "f", client.OpenOptions{Create: client.MustCreate})
			board.Blackhole(testrelay.Both)
			x.write("f", "")
			x.write("acl/other", "bob\n")
			x.write("d/a", "")
			x.ok(x.direct.Remove(x.ctx, path("d/a")))
			x.ok(x.direct.Remove(x.ctx, path("d")))
			x.ok(x.direct.MkdirAll(x.ctx, path("d/of a later instance")))
			board.move(to)
			board.Heal()
			x.write("f", "")
			x.hears(e, "f contents_modified ", "d child_added a", "d child_removed a", "d handle_invalid ", "f contents_modified ")
		})
	}
}

func TestAWriteThatAProxyHeldBackDoesNotLandAfterItsRetry(t *testing.T) {
	x := newSite(t)
	w := x.wires()
	board, config := x.switchboard(x.proxy(Config{Dial: w.dial}).Addr())
	second, c := x.proxy(Config{}), x.cell.ClientWith(t, config)
	must(c.WriteFile(x.ctx, path("f"), []byte("first")))
	w.data.Blackhole(testrelay.ToServer)
	written := make(chan error)
	go func() { written <- errOf(c.WriteFile(x.ctx, path("f"), make([]byte, 10_000))) }()
	x.await("the write is on its way", func() bool { return w.data.Held(testrelay.ToServer) > 10_000 })
	address := second.Addr()
	board.server.Store(&address)
	board.Strand() // So the first proxy does not learn that its client has gone.
	x.ok(testenv.Receive(t, written))
	x.write("f", "later")
	w.data.Heal()
	x.await("it has arrived", func() bool { return w.data.Held(testrelay.Both) == 0 })
	if stat := must(x.direct.WriteFile(x.ctx, path("f"), nil)); stat.ContentGeneration != 4 {
		t.Fatalf("four writes have made generation %d", stat.ContentGeneration)
	}
}

func TestPastTheLimitOnLightHandlesTheMasterKeepsThem(t *testing.T) {
	x := newSite(t)
	p, e := x.proxy(Config{}), newEars()
	x.write("f", "")
	c := x.client(p, client.Config{})
	for range 2 * subscription.MaxLight { // Those that are closed do not count.
		x.subscribe(c, e, "f", client.OpenOptions{}).Close(x.ctx)
	}
	for i := range subscription.MaxLight + 1 {
		if x.subscribe(c, e, "f", client.OpenOptions{}); p.guests() != i/subscription.MaxLight {
			t.Fatalf("with %d handles the master knows %d sessions", i+1, p.guests())
		}
	}
	x.write("f", "")
	x.ok(x.direct.Remove(x.ctx, path("f")))
	for _, want := range []string{"f contents_modified ", "f handle_invalid "} {
		for range subscription.MaxLight + 1 {
			x.hears(e, want)
		}
	}
}
