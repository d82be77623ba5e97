package proxy

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc/metadata"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/chubbytest"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/partition"
	"github.com/chubby/chubby/internal/subscription"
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

func TestEventsEndWithADirectoryWhoseChildrenAreInAnotherPartition(t *testing.T) {
	x := siteOf(t, chubbytest.StartPartitions(t, 3))
	_, bob := x.team()
	p := x.proxy(Config{})
	c := x.client(p, client.Config{Token: bob})
	subscribers := func() int { return p.total(func(each *part) int { return len(each.changes.byPath) }) }
	for i := range 4 { // Some of them are split.
		name, added := fmt.Sprint("d", i), make(chan string, 10)
		x.ok(x.direct.Mkdir(x.ctx, path(name)))
		h := must(c.Open(x.ctx, path(name), client.OpenOptions{Events: client.ChildAdded, OnEvent: func(e client.Event) { added <- e.Child }}))
		x.write(name+"/public", "")
		if got := testenv.Receive(t, added); got != "public" {
			t.Fatalf("told of %q", got)
		}
		x.ok(x.direct.Remove(x.ctx, path(name+"/public")))
		x.ok(x.direct.Remove(x.ctx, path(name)))
		must(x.direct.Open(x.ctx, path(name), client.OpenOptions{Create: client.MustCreate, Directory: true, ACL: client.ACL{Read: "team"}})).Close(x.ctx)
		x.write(name+"/secret", "")
		x.await("the handle has ended", func() bool { return subscribers() == 0 })
		if h.Close(x.ctx); len(added) > 0 {
			t.Fatalf("told of %q", <-added)
		}
	}
}

// splitName names a directory whose children are in the other of two partitions.
func splitName() (name string) {
	for name = "d"; partition.OfChildren("/"+name, 2) == partition.OfChildren("", 2); {
		name += "d"
	}
	return name
}

func TestATwinGetsNoNameFromWhileItsProxyWasCutOff(t *testing.T) {
	x := siteOf(t, chubbytest.StartPartitions(t, 2))
	token, _ := x.team()
	name, upstream, e := splitName(), testrelay.Listen(t), newEars()
	directory := must(x.direct.Open(x.ctx, path(name), client.OpenOptions{Create: client.MustCreate, Directory: true, ChangeACL: true, ACL: client.ACL{Read: "team"}}))
	x.subscribe(x.client(x.proxy(Config{Dial: upstream.Dial}), client.Config{Token: token, Lease: api.MaxLease}), e, name, client.OpenOptions{})
	upstream.Blackhole(testrelay.Both)
	upstream.Drop()
	must(directory.SetACL(x.ctx, client.ACL{Read: api.Admins}))
	x.write(name+"/secret", "")
	x.ok(x.direct.Remove(x.ctx, path(name+"/secret")))
	must(directory.SetACL(x.ctx, client.ACL{Read: "team"}))
	upstream.Heal()
	x.hears(e, name+" child_added ", name+" child_removed ")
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

func TestATwinEndsWithItsDirectoryEvenIfItsClientDoesNotCloseIt(t *testing.T) {
	x := siteOf(t, chubbytest.StartPartitions(t, 2))
	name := splitName()
	x.ok(x.direct.Mkdir(x.ctx, path(name)))
	p, index := x.proxy(Config{}), partition.OfChildren("/"+name, 2)
	raw, ctx := x.raw(p), metadata.AppendToOutgoingContext(x.ctx, partition.Header, strconv.Itoa(index))
	var created *chubbyv1.CreateSessionResponse
	testenv.Eventually(t, func() (err error) {
		created, err = raw.CreateSession(ctx, &chubbyv1.CreateSessionRequest{Light: true, LeaseMs: api.MaxLease.Milliseconds()})
		return err
	})
	twin := &chubbyv1.LightHandle{Path: path(name), Instance: must(x.direct.Stat(x.ctx, path(name))).Instance, Children: true, Events: []chubbyv1.EventKind{subscription.ChildAdded}}
	must(raw.Reopen(ctx, &chubbyv1.ReopenRequest{Call: &chubbyv1.Call{Session: created.GetSession()}, Handles: []*chubbyv1.LightHandle{twin}}))
	x.ok(x.direct.Remove(x.ctx, path(name)))
	x.ok(x.direct.MkdirAll(x.ctx, path(name+"/of a later instance")))
	keepAlive := must(raw.KeepAlive(ctx))
	x.ok(keepAlive.Send(&chubbyv1.KeepAliveRequest{Renewals: []*chubbyv1.Renewal{{Session: created.GetSession(), Epoch: created.GetEpoch()}}}))
	var events []*chubbyv1.Event
	for len(events) == 0 {
		for _, update := range must(keepAlive.Recv()).GetUpdates() {
			for _, notice := range update.GetNotices() {
				events = append(events, notice.GetEvents()...)
			}
		}
	}
	if events[0].GetKind() != subscription.HandleInvalid {
		t.Fatalf("told of %v", events)
	}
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
