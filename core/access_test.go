package core_test

import (
	"strings"
	"testing"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/core"
)

func TestEachRightIsItsOwn(t *testing.T) {
	x := newTeam(t)
	x.list("bobs", "bob")
	bob := x.as("bob")
	open := func(options client.OpenOptions) error { return errOf(bob.Open(x.ctx, file, options)) }
	lock := func(shared bool) error {
		h, err := bob.Open(x.ctx, file, client.OpenOptions{Write: true})
		if err != nil {
			return err
		}
		defer h.Close(x.ctx)
		return errOf(h.Acquire(x.ctx, client.LockOptions{Shared: shared}))
	}
	for granted, acl := range map[string]client.ACL{"read": {Read: "bobs"}, "write": {Write: "bobs"}, "change": {Change: "bobs"}} {
		x.setACL(file, client.ACL{Read: "team", Write: "team", Change: "team"})
		x.setACL(file, acl)
		for right, errs := range map[string][]error{
			"read":   {errOf(bob.ReadFile(x.ctx, file)), errOf(bob.Stat(x.ctx, file)), open(client.OpenOptions{})},
			"write":  {errOf(bob.WriteFile(x.ctx, file, nil)), lock(false), lock(true)},
			"change": {open(client.OpenOptions{ChangeACL: true})},
		} {
			for _, err := range errs {
				if right == granted {
					x.ok(err)
				} else {
					x.fails(err, api.ErrPermission, `"bob"`, right, file, `"team"`)
				}
			}
		}
	}
}

func TestAMissingACLFileDeniesEvenAdmin(t *testing.T) {
	x := newTeam(t)
	x.ok(x.admin.Remove(x.ctx, api.ACLDir+"/team"))
	x.fails(errOf(x.admin.ReadFile(x.ctx, file)), api.ErrPermission, "has no file /ls/local/acl/team")
	x.list("team")
	x.ok(errOf(x.admin.ReadFile(x.ctx, file)))
}

func TestOnlyAdminsWriteTheACLDirectory(t *testing.T) {
	x := newTeam(t)
	alice := x.as("alice")
	for _, path := range []string{api.ACLDir + "/team", api.ACLDir + "/new"} {
		x.fails(errOf(alice.WriteFile(x.ctx, path, []byte("alice"))), api.ErrPermission, `"admins"`)
	}
	x.fails(alice.Remove(x.ctx, api.ACLDir+"/admins"), api.ErrPermission)
	for _, path := range []string{api.ACLDir, api.ACLDir + "/team"} {
		h := must(x.admin.Open(x.ctx, path, client.OpenOptions{ChangeACL: true}))
		x.fails(errOf(h.SetACL(x.ctx, client.ACL{Write: "team"})), api.ErrInvalid, `only "admins"`)
		x.fails(errOf(h.SetACL(x.ctx, client.ACL{Change: api.Everyone})), api.ErrInvalid, `only "admins"`)
	}
	options := client.OpenOptions{Create: client.MustCreate, ACL: client.ACL{Write: "team"}}
	x.fails(errOf(x.admin.Open(x.ctx, api.ACLDir+"/new", options)), api.ErrInvalid, `only "admins"`)
	x.fails(x.admin.Mkdir(x.ctx, api.ACLDir+"/folder"), api.ErrInvalid, "only files")
	x.fails(errOf(x.admin.WriteFile(x.ctx, api.ACLDir+"/everyone", nil)), api.ErrInvalid, "built in")
	x.fails(errOf(x.admin.WriteFile(x.ctx, api.ACLDir+"/team", []byte("admin\nalice, bob"))), api.ErrInvalid, "line 2", "','")
	x.ok(errOf(alice.ReadFile(x.ctx, file)))
}

func TestWhoMayNotReadLearnsNothingOfContents(t *testing.T) {
	x := newTeam(t)
	x.setACL(file, client.ACL{Read: api.Admins})
	alice := x.as("alice")
	h := must(alice.Open(x.ctx, file, client.OpenOptions{Write: true}))
	for name, stat := range map[string]client.Stat{
		"listing": must(alice.ReadDir(x.ctx, dir)).At(0).Stat,
		"write":   must(h.SetContents(x.ctx, []byte("mine"))),
		"commit":  must(alice.WriteFile(x.ctx, file, []byte("mine"))),
	} {
		if stat.Checksum != 0 || stat.Size != 0 || stat.ContentGeneration == 0 {
			t.Errorf("%s shows %+v", name, stat)
		}
	}
	x.fails(errOf(h.GetContentsAndStat(x.ctx)), api.ErrPermission)
	x.fails(errOf(alice.Open(x.ctx, file, client.OpenOptions{Write: true, Events: client.AllEvents, OnEvent: func(client.Event) {}})), api.ErrPermission)
	bob := x.as("bob")
	x.put(dir+"/there", "")
	there, absent := errOf(bob.Stat(x.ctx, dir+"/there")), errOf(bob.Stat(x.ctx, dir+"/absent/below"))
	x.fails(absent, api.ErrPermission, strings.Replace(there.Error(), "there", "absent/below", 1))
}

// TestALostRightAppliesToWhatIsCached tries each way of losing one, directly and through a converter.
func TestALostRightAppliesToWhatIsCached(t *testing.T) {
	for name, loss := range map[string]struct {
		lose func(x *team)
		kind api.Kind
	}{
		"left the ACL":    {func(x *team) { x.list("team") }, api.ErrPermission},
		"ACL was deleted": {func(x *team) { x.ok(x.admin.Remove(x.ctx, api.ACLDir+"/team")) }, api.ErrPermission},
		"other ACL name": {func(x *team) {
			x.setACL(file, client.ACL{Read: api.Admins})
			x.setACL(dir, client.ACL{Read: api.Admins})
		}, api.ErrPermission},
		"user was removed": {func(x *team) { x.ok(x.admin.Admin().RemoveUser(x.ctx, "alice")) }, api.ErrUnauthenticated},
	} {
		t.Run(name, func(t *testing.T) {
			x := newTeam(t)
			clients := []*client.Client{x.as("alice"), must(x.cell.Client(t).For(x.ctx, client.Credentials{Token: x.tokens["alice"]}))}
			reads := func(c *client.Client) []error {
				return []error{
					errOf(c.ReadFile(x.ctx, file)), errOf(c.Open(x.ctx, file, client.OpenOptions{})),
					errOf(c.ReadDir(x.ctx, dir)), errOf(c.Stat(x.ctx, dir+"/absent")),
				}
			}
			for _, c := range clients {
				x.requireCached(func() { x.ok(reads(c)[0]) })
			}
			loss.lose(x)
			for _, c := range clients {
				for _, err := range reads(c) {
					x.fails(err, loss.kind)
				}
			}
		})
	}
}

func TestACachedListingFollowsItsChildrensACLs(t *testing.T) {
	x := newTeam(t)
	x.list("few", "alice")
	x.setACL(file, client.ACL{Read: "few"})
	alice := x.as("alice")
	size := func() int { return must(alice.ReadDir(x.ctx, dir)).At(0).Stat.Size }
	for _, want := range []int{len("secret"), 0, len("secret")} {
		if x.list("few", map[bool]string{true: "alice"}[want > 0]); size() != want {
			t.Fatalf("the size shown is %d, want %d", size(), want)
		}
		x.requireCached(func() { size() })
	}
}

func TestAConverterHasItsCallersRightsAndNoMore(t *testing.T) {
	x := newTeam(t)
	converter := x.cell.Client(t)
	alice := must(converter.For(x.ctx, client.Credentials{Certificate: "alice"}))
	x.requireCached(func() { x.ok(errOf(alice.ReadFile(x.ctx, file))) })
	bob := must(converter.For(x.ctx, client.Credentials{Token: x.tokens["bob"]}))
	x.fails(errOf(bob.ReadFile(x.ctx, file)), api.ErrPermission, `"bob"`)
	x.fails(errOf(converter.For(x.ctx, client.Credentials{Token: "chubby_WRONG"})), api.ErrUnauthenticated)
	x.fails(errOf(x.as("bob").For(x.ctx, client.Credentials{Certificate: "alice"})), api.ErrPermission, `"proxies"`)
	x.put(api.ACLDir+"/proxies", "")
	x.fails(errOf(alice.ReadFile(x.ctx, file)), api.ErrPermission, `"proxies"`)
}

func TestAnOpenHandleDoesNotOutliveItsRight(t *testing.T) {
	x := newTeam(t)
	alice := x.as("alice")
	options := client.OpenOptions{Write: true, ChangeACL: true}
	holder, waiter := must(alice.Open(x.ctx, file, options)), must(alice.Open(x.ctx, file, options))
	must(holder.Acquire(x.ctx, client.LockOptions{}))
	waited := make(chan error, 1)
	go func() { waited <- errOf(waiter.Acquire(x.ctx, client.LockOptions{})) }()
	x.awaitWaiters("alice", 1)
	x.list("team")
	for _, err := range []error{
		errOf(holder.SetContents(x.ctx, nil)), errOf(holder.SetACL(x.ctx, client.ACL{Read: api.Everyone})),
		holder.Delete(x.ctx), holder.ReleaseWithContents(x.ctx, []byte("last word")),
	} {
		x.fails(err, api.ErrPermission)
	}
	x.ok(holder.Release(x.ctx))
	x.fails(<-waited, api.ErrPermission)
	if got := must(x.admin.ReadFile(x.ctx, file)); got.Contents != "secret" || got.Stat.Lock != client.Free {
		t.Fatalf("the file is %+v", got)
	}
}

func TestARemovedUsersLockLastsItsLeaseAndNoLonger(t *testing.T) {
	x := newTeam(t)
	h := must(x.as("alice").Open(x.ctx, file, client.OpenOptions{Write: true, LockDelay: client.NoLockDelay}))
	must(h.Acquire(x.ctx, client.LockOptions{}))
	x.ok(x.admin.Admin().RemoveUser(x.ctx, "alice"))
	promised := h.SafeUntil()
	must(x.admin.Admin().AddUser(x.ctx, "alice")) // A new token does not revive the old one's session.
	must(must(x.admin.Open(x.ctx, file, client.OpenOptions{Write: true})).Acquire(x.ctx, client.LockOptions{}))
	if early := time.Until(promised); early > 0 {
		t.Fatalf("the lock was given away %v early", early)
	}
}

func TestUsersAndACLsOutliveTheMaster(t *testing.T) {
	x := newTeam(t)
	x.ok(x.admin.Admin().RemoveUser(x.ctx, "bob"))
	x.cell.Restart(0)
	x.ok(errOf(x.as("alice").ReadFile(x.ctx, file)))
	x.fails(errOf(x.as("bob").ReadFile(x.ctx, file)), api.ErrUnauthenticated)
	x.fails(errOf(x.admin.Admin().AddUser(x.ctx, "alice")), api.ErrExists)
	x.fails(errOf(x.admin.Admin().AddUser(x.ctx, api.Anonymous)), api.ErrInvalid)
	x.fails(x.admin.Admin().RemoveUser(x.ctx, "bob"), api.ErrNotFound)
}

func TestRestoreAdminEndsALockOut(t *testing.T) {
	x := newTeam(t, func(config *core.Config) { config.RestoreAdmin = api.Admin })
	x.ok(x.admin.Remove(x.ctx, api.ACLDir+"/admins"))
	x.fails(errOf(x.admin.WriteFile(x.ctx, api.ACLDir+"/admins", []byte(api.Admin))), api.ErrPermission)
	x.admin.Close()
	x.cell.Restart(0)
	x.ok(errOf(x.cell.Client(t).Admin().Users(x.ctx)))
}
