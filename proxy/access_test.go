package proxy

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/testenv"
	"github.com/chubby/chubby/internal/testrelay"
)

// team makes the users alice and bob, and the directory "d", which all may list. Only alice may read its file "secret".
func (x *site) team() (alice, bob string) {
	alice, bob = must(x.direct.Admin().AddUser(x.ctx, "alice")), must(x.direct.Admin().AddUser(x.ctx, "bob"))
	x.write("acl/team", "admin\nalice\n")
	x.ok(x.direct.Mkdir(x.ctx, path("d")))
	for name, directory := range map[string]bool{"d/secret": false, "private": true} {
		options := client.OpenOptions{Create: client.MustCreate, Directory: directory, ACL: client.ACL{Read: "team"}}
		must(x.direct.Open(x.ctx, path(name), options)).Close(x.ctx)
	}
	x.write("d/secret", "plans")
	return alice, bob
}

func (x *site) denied(err error) {
	x.Helper()
	if !errors.Is(err, api.ErrPermission) {
		x.Fatalf("got %v, and not a denial", err)
	}
}

func errOf[T any](_ T, err error) error { return err }

func TestEachCallerHasItsOwnRightsToTheSharedCache(t *testing.T) {
	x := newSite(t)
	aliceToken, bobToken := x.team()
	parent := x.proxy(Config{})
	for _, p := range []running{parent, x.proxy(Config{Cell: []string{parent.Addr()}})} {
		alice, bob := x.client(p, client.Config{Token: aliceToken}), x.client(p, client.Config{Token: bobToken})
		sizeSeenBy := func(c *client.Client) (size int) {
			for child := range must(c.ReadDir(x.ctx, path("d"))).All() {
				size += child.Stat.Size
			}
			return size
		}
		for range 2 {
			x.reads(alice, "d/secret", "plans")
			x.denied(errOf(bob.ReadFile(x.ctx, path("d/secret"))))
			x.denied(errOf(bob.Stat(x.ctx, path("d/secret"))))
			if _, err := alice.Stat(x.ctx, path("private/none")); !errors.Is(err, api.ErrNotFound) {
				t.Fatal(err)
			}
			x.denied(errOf(bob.Stat(x.ctx, path("private/none"))))
			if a, b := sizeSeenBy(alice), sizeSeenBy(bob); a != len("plans") || b != 0 {
				t.Fatalf("alice sees %d bytes and bob %d", a, b)
			}
		}
		x.write("acl/team", "admin\nbob\n")
		x.denied(errOf(alice.ReadFile(x.ctx, path("d/secret"))))
		x.reads(bob, "d/secret", "plans")
		if a, b := sizeSeenBy(alice), sizeSeenBy(bob); a != 0 || b != len("plans") {
			t.Fatalf("after the change alice sees %d bytes and bob %d", a, b)
		}
		x.write("acl/team", "admin\nalice\n")
	}
}

func TestCallersWithTheSameRightShareEntries(t *testing.T) {
	x := newSite(t)
	token, _ := x.team()
	p := x.proxy(Config{})
	alice, admin := x.client(p, client.Config{Token: token, CacheBytes: client.NoCache}), x.client(p, client.Config{CacheBytes: client.NoCache})
	testenv.Eventually(t, func() error {
		x.reads(alice, "d/secret", "plans")
		x.write("private/f", "fresh")
		x.reads(admin, "private/f", "fresh")
		if n := x.masterReads(func() { x.reads(alice, "private/f", "fresh") }); n != 0 {
			return errors.New("alice's read has gone to the master")
		}
		return nil
	})
}

func TestOnlyAProxyMayActForAnother(t *testing.T) {
	x := newSite(t)
	alice, bob := x.team()
	p := x.proxy(Config{})
	x.denied(errOf(x.client(p, client.Config{Token: bob}).For(x.ctx, client.Credentials{Token: alice})))

	x.write("acl/proxies", "admin\nbob\n")
	forAlice := must(x.client(p, client.Config{Token: bob}).For(x.ctx, client.Credentials{Token: alice}))
	x.reads(forAlice, "d/secret", "plans")
	x.write("acl/proxies", "admin\n")
	x.denied(errOf(forAlice.ReadFile(x.ctx, path("d/secret"))))
	x.denied(errOf(forAlice.WriteFile(x.ctx, path("f"), nil)))

	// A proxy that loses the right sends its clients away.
	x.write("acl/proxies", "admin\nalice\n")
	demoted := x.proxy(Config{Token: alice})
	c := x.client(demoted, client.Config{Addresses: x.cell.Addresses()})
	x.reads(c, "d/secret", "plans")
	x.write("acl/proxies", "admin\n")
	x.reads(c, "d/secret", "plans")
	x.await("it says why it is not ready", func() bool { return errors.Is(demoted.Ready(), api.ErrPermission) })
}

func TestARemovedUserLosesItsCacheAndItsLocks(t *testing.T) {
	x := newSite(t)
	token, _ := x.team()
	// Through a converter, so that the KeepAlive stream is not the user's own.
	alice := must(x.client(x.proxy(Config{}), client.Config{Lease: 4 * time.Second}).For(x.ctx, client.Credentials{Token: token}))
	options := client.OpenOptions{Write: true, Create: client.MayCreate, LockDelay: client.NoLockDelay}
	must(must(alice.Open(x.ctx, path("lock"), options)).Acquire(x.ctx, client.LockOptions{}))
	x.reads(alice, "d/secret", "plans")
	x.ok(x.direct.Admin().RemoveUser(x.ctx, "alice"))
	if _, err := alice.ReadFile(x.ctx, path("d/secret")); !errors.Is(err, api.ErrUnauthenticated) {
		t.Errorf("the removed user gets %v", err)
	}
	must(must(x.direct.Open(x.ctx, path("lock"), options)).Acquire(x.ctx, client.LockOptions{}))
}

func TestAChangeOfRightsWaitsOnlyForThoseWhoRestOnThem(t *testing.T) {
	x := newSite(t)
	token, _ := x.team()
	x.write("public", "news")
	p, network := x.proxy(Config{Cell: []string{x.proxy(Config{}).Addr()}}), testrelay.Listen(t)
	alice := x.client(p, client.Config{Token: token})
	x.reads(alice, "d/secret", "plans")
	x.reads(x.client(p, client.Config{Lease: api.MaxLease, Dial: network.Dial}), "public", "news")
	network.Blackhole(testrelay.Both)
	defer network.Heal()
	ctx, cancel := context.WithTimeout(x.ctx, api.MaxLease/2)
	defer cancel()
	must(x.direct.WriteFile(ctx, path("acl/team"), []byte("admin\n")))
	x.denied(errOf(alice.ReadFile(x.ctx, path("d/secret"))))
}
