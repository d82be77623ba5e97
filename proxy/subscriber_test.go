package proxy

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync/atomic"
	"testing"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/testenv"
	"github.com/chubby/chubby/internal/testrelay"
)

func TestASubscriberHearsNothingOnceItsRightHasEnded(t *testing.T) {
	for name, revoke := range map[string]func(*site){
		"by the ACL's file": func(x *site) { x.write("acl/team", "admin\n") },
		"by the ACL's name": func(x *site) {
			must(must(x.direct.Open(x.ctx, path("private"), client.OpenOptions{ChangeACL: true})).SetACL(x.ctx, client.ACL{Read: api.Admins}))
		},
		"with its user": func(x *site) { x.ok(x.direct.Admin().RemoveUser(x.ctx, "alice")) },
	} {
		t.Run(name, func(t *testing.T) {
			x := newSite(t)
			token, _ := x.team()
			parent := x.proxy(Config{})
			var alices, admins []ears
			for _, p := range []running{parent, x.proxy(Config{Cell: []string{parent.Addr()}})} {
				alice, admin := newEars(), newEars()
				x.subscribe(x.client(p, client.Config{Token: token}), alice, "private", client.OpenOptions{})
				x.subscribe(x.client(p, client.Config{}), admin, "private", client.OpenOptions{})
				alices, admins = append(alices, alice), append(admins, admin)
			}
			x.write("acl/other", "bob\n") // It ends no right.
			x.write("private/before", "")
			for _, e := range alices {
				x.hears(e, "private child_added before")
			}
			revoke(x)
			x.write("private/after", "")
			for i := range alices {
				x.hears(alices[i], "private handle_invalid ")
				x.hears(admins[i], "private child_added before", "private child_added after")
			}
		})
	}
}

func TestASubscriberGetsNoNameFromATimeWithoutItsRight(t *testing.T) {
	for name, cut := range map[string]int{"its proxy is cut off": 0, "it moves late": 1} {
		t.Run(name, func(t *testing.T) {
			x := newSite(t)
			token, _ := x.team()
			upstream, e := testrelay.Listen(t), newEars()
			board, config := x.switchboard(x.proxy(Config{Dial: upstream.Dial}).Addr())
			config.Token, config.Lease = token, api.MaxLease
			x.subscribe(x.cell.ClientWith(t, config), e, "private", client.OpenOptions{})
			broken := []*testrelay.Relay{upstream, board.Relay}[cut]
			broken.Blackhole(testrelay.Both)
			broken.Drop()
			x.write("acl/team", "admin\n")
			x.write("private/secret", "")
			x.ok(x.direct.Remove(x.ctx, path("private/secret")))
			if cut == 1 { // The first proxy has ended the handle, and the next knows nothing of that.
				board.move(x.proxy(Config{}).Addr())
			}
			x.write("acl/team", "admin\nalice\n")
			x.write("private/after", "")
			broken.Heal()
			x.hears(e, "private child_added ", "private child_removed ", "private child_added after")
		})
	}
}

func TestARequestQuotaHoldsUpNeitherEventsNorALock(t *testing.T) {
	const handles = 100
	x := newSite(t)
	token, _ := x.team()
	p, e := x.proxy(Config{Cell: []string{x.proxy(Config{}).Addr()}}), newEars()
	alice := x.client(p, client.Config{Token: token})
	var last client.Handle
	for i := range handles {
		last = x.subscribe(alice, e, fmt.Sprint("private/", i), client.OpenOptions{Write: true, Create: client.MustCreate})
	}
	x.ok(x.direct.Admin().SetQuota(x.ctx, &chubbyv1.Quota{Principal: "alice", Limits: &chubbyv1.Amounts{RequestsPerSecond: 1}}))
	x.write("acl/team", "admin\nalice\nbob\n")
	x.write("private/0", "")
	x.hears(e, "private/0 contents_modified ")
	for err := error(nil); !errors.Is(err, api.ErrOverLimit); {
		_, err = alice.WriteFile(x.ctx, path("f"), nil)
	}
	if p.guests() != 0 {
		t.Error("a refused write has brought its session to the master")
	}
	testenv.Eventually(t, func() error { return errOf(last.TryAcquire(x.ctx, client.LockOptions{})) })
}

// counted counts what is read from a connection.
type counted struct {
	net.Conn
	bytes *atomic.Int64
}

func (c counted) Read(data []byte) (int, error) {
	n, err := c.Conn.Read(data)
	c.bytes.Add(int64(n))
	return n, err
}

func TestTheMasterTellsOfAChangeOnceForAllSubscribers(t *testing.T) {
	const subscribers, writes = 100, 100
	x := newSite(t)
	var received atomic.Int64
	p, e := x.proxy(Config{Dial: func(ctx context.Context, address string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, "tcp", address)
		return counted{conn, &received}, err
	}}), newEars()
	x.write("f", "")
	converter := x.client(p, client.Config{})
	for i := range subscribers {
		x.subscribe(must(converter.For(x.ctx, client.Credentials{Certificate: fmt.Sprint("user", i)})), e, "f", client.OpenOptions{})
	}
	received.Store(0)
	for range writes {
		x.write("f", string(make([]byte, 10_000)))
	}
	for range subscribers * writes {
		x.hears(e, "f contents_modified ")
	}
	// An event of its own would take each subscriber over 20 bytes.
	if received.Load() > 10*subscribers*writes || p.guests() != 0 {
		t.Errorf("%d events have taken %d bytes from the master, which knows %d of the subscribers", subscribers*writes, received.Load(), p.guests())
	}
}

// flood makes more changes than a history keeps.
func (x *site) flood() {
	for range 11 {
		var t client.Transaction
		for i := range 1000 {
			t.Do = append(t.Do, client.Operation{Path: path(fmt.Sprint("flood/", i))})
		}
		t.Parents = true
		must(x.direct.Commit(x.ctx, t))
	}
}

func TestASubscriberThatIsBehindTheHistoryIsToldWhatDiffers(t *testing.T) {
	for name, cut := range map[string]int{"its proxy is cut off": 0, "it moves late": 1} {
		t.Run(name, func(t *testing.T) {
			x := newSite(t)
			upstream, e := testrelay.Listen(t), newEars()
			board, config := x.switchboard(x.proxy(Config{Dial: upstream.Dial}).Addr())
			config.Lease = api.MaxLease
			c := x.cell.ClientWith(t, config)
			for _, name := range []string{"d", "gone", "written", "untouched"} {
				x.subscribe(c, e, name, client.OpenOptions{Create: client.MustCreate, Directory: name == "d"})
			}
			broken := []*testrelay.Relay{upstream, board.Relay}[cut]
			broken.Blackhole(testrelay.Both)
			broken.Drop()
			x.write("d/a", "")
			x.write("written", "")
			x.ok(x.direct.Remove(x.ctx, path("gone")))
			x.flood()
			if cut == 1 {
				board.move(x.proxy(Config{}).Addr())
			}
			broken.Heal()
			missing := map[string]bool{"d child_added ": true, "d child_removed ": true, "d child_modified ": true, "written contents_modified ": true, "gone handle_invalid ": true}
			for len(missing) > 0 {
				event := testenv.Receive(t, e)
				if !missing[event] {
					t.Fatalf("told of %q", event)
				}
				delete(missing, event)
			}
			x.write("d/b", "")
			x.hears(e, "d child_added b")
		})
	}
}

func TestAQuietSubscriberKeepsUpWithTheHistory(t *testing.T) {
	x := newSite(t)
	p, e := x.proxy(Config{}), newEars()
	board, config := x.switchboard(p.Addr())
	config.Lease = 4 * time.Second
	c := x.cell.ClientWith(t, config)
	x.subscribe(c, e, "d", client.OpenOptions{Create: client.MustCreate, Directory: true})
	x.flood()
	version := must(x.direct.WriteFile(x.ctx, path("f"), nil)).Version
	x.await("its cursor has moved on", func() (moved bool) {
		p.do(func() {
			for sub := range p.changes.subscribers {
				moved = sub.cursor >= version
			}
		})
		return moved
	})
	x.reads(c, "f", "")
	x.write("f", "") // It waits until the client has acknowledged a later notice.
	board.move(x.proxy(Config{}).Addr())
	x.write("d/a", "")
	x.hears(e, "d child_added a")
}

func TestASubscriberThatStopsAcknowledgingMissesNothing(t *testing.T) {
	const files = 5000 // More than a session's backlog.
	x := newSite(t)
	p, network, e := x.proxy(Config{}), testrelay.Listen(t), newEars()
	x.ok(x.direct.Mkdir(x.ctx, path("d")))
	x.subscribe(x.client(p, client.Config{Lease: api.MaxLease, Dial: network.Dial}), e, "d", client.OpenOptions{})
	network.Blackhole(testrelay.ToServer)
	var want []string
	for len(want) < files {
		var t client.Transaction
		for range 1000 {
			t.Do = append(t.Do, client.Operation{Path: path(fmt.Sprint("d/", len(want)))})
			want = append(want, fmt.Sprint("d child_added ", len(want)))
		}
		must(x.direct.Commit(x.ctx, t))
	}
	x.await("the proxy holds its events back", func() (held bool) {
		p.do(func() {
			for sub := range p.changes.subscribers {
				held = !sub.live && sub.lease.Full()
			}
		})
		return held
	})
	network.Heal()
	x.hears(e, want...)
}

func TestWithoutTheCellsChangesSubscribersGoToTheMaster(t *testing.T) {
	x := newSite(t)
	deaf, moved, fresh := x.proxy(Config{}), newEars(), newEars()
	deaf.reading.Lock() // Its stream never opens.
	defer deaf.reading.Unlock()
	x.write("f", "")
	board, config := x.switchboard(x.proxy(Config{}).Addr())
	x.subscribe(x.cell.ClientWith(t, config), moved, "f", client.OpenOptions{})
	board.move(deaf.Addr())
	x.subscribe(x.client(deaf, client.Config{}), fresh, "f", client.OpenOptions{})
	x.write("f", "")
	x.hears(moved, "f contents_modified ")
	x.hears(fresh, "f contents_modified ")
}
