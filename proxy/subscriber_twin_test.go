package proxy

import (
	"fmt"
	"strconv"
	"testing"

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

// splitName names a directory whose children are in the other of two partitions.
func splitName() (name string) {
	for name = "split"; partition.OfChildren("/"+name, 2) == partition.OfChildren("", 2); {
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
