package partitions

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/e2e/internal/rig"
	"github.com/chubby/chubby/internal/certs"
	"github.com/chubby/chubby/internal/link"
	"github.com/chubby/chubby/internal/testenv"
)

func TestRightsAndQuotasHoldAcrossPartitions(t *testing.T) {
	t.Parallel()
	cell, ctx := start(t, 3), patient(t)
	admin := cell.Client(client.Config{})
	token := must(admin.Admin().AddUser(ctx, "alice"))
	alice := cell.Client(client.Config{Token: token})
	must(admin.WriteFile(ctx, api.ACLDir+"/team", []byte("admin\nalice\n")))

	// The top is in partition 0, its children in 1 and theirs in 0 again. ACL files are in 2.
	top := directoryIn(api.Root, 1)
	inner := directoryIn(top, 0)
	team := client.ACL{Read: "team", Write: "team", Change: "admins"}
	h := must(admin.Open(ctx, top, client.OpenOptions{Create: client.MustCreate, Directory: true, ChangeACL: true, ACL: team}))
	check(t, alice.Mkdir(ctx, inner))
	if acl := must(alice.WriteFile(ctx, inner+"/f", []byte("plans"))).ACL; acl != team {
		t.Fatalf("a grandchild has the ACL names %+v", acl)
	}

	t.Run("a change of names reaches new children, caches and subscribers", func(t *testing.T) {
		must(alice.ReadDir(ctx, top))
		refused(t, errOf(alice.Stat(ctx, top+"/absent")), api.ErrNotFound, "")
		events := make(chan client.Event, 10)
		must(alice.Open(ctx, top, client.OpenOptions{Events: client.ChildAdded | client.HandleInvalid, OnEvent: func(e client.Event) { events <- e }}))
		must(h.SetACL(ctx, client.ACL{Read: "admins", Write: "admins"}))
		refused(t, errOf(alice.ReadDir(ctx, top)), api.ErrPermission, `"admins"`)
		refused(t, errOf(alice.Stat(ctx, top+"/absent")), api.ErrPermission, `"admins"`)
		refused(t, errOf(alice.Stat(ctx, directoryIn(top, 2)+"/absent")), api.ErrPermission, `"admins"`)
		// A denial does not tell whether a node exists, whichever partition is asked.
		for _, hidden := range []string{top, top + "/absent", directoryIn(top, 2) + "/absent"} {
			refused(t, alice.Follow(ctx, hidden, client.FollowOptions{}, nil), api.ErrPermission, `"admins"`)
			for index := range 3 {
				refused(t, errOf(alice.Retry(ctx, index, func(m *link.Master) error {
					stream := must(m.Follow(ctx))
					check(t, stream.Send(&chubbyv1.FollowRequest{Path: hidden}))
					return errOf(stream.Recv())
				})), api.ErrPermission, `"admins"`)
				refused(t, errOf(alice.Retry(ctx, index, func(m *link.Master) error {
					return errOf(m.ListLocks(ctx, &chubbyv1.ListLocksRequest{Path: hidden}))
				})), api.ErrPermission, `"admins"`)
			}
		}
		refused(t, errOf(alice.WriteFile(ctx, top+"/new", nil)), api.ErrPermission, `"admins"`)
		if acl := must(admin.WriteFile(ctx, top+"/new", nil)).ACL; acl.Read != "admins" {
			t.Errorf("a new child has the ACL names %+v", acl)
		}
		if event := testenv.Receive(t, events); event.Kind != client.HandleInvalid {
			t.Errorf("a subscriber that has lost its right is told %+v", event)
		}
	})

	t.Run("a subtree's quota counts every partition", func(t *testing.T) {
		check(t, admin.Admin().SetQuota(ctx, &chubbyv1.Quota{Path: top, Limits: &chubbyv1.Amounts{Nodes: 4}}))
		must(admin.WriteFile(ctx, inner+"/g", nil))
		refused(t, errOf(admin.WriteFile(ctx, inner+"/h", nil)), api.ErrNoSpace, "4 are used")
		refused(t, errOf(admin.WriteFile(ctx, top+"/h", nil)), api.ErrNoSpace, "4 are used")
		if used := must(admin.Admin().Quotas(ctx))[0].GetUsed(); used.GetNodes() != 4 || used.GetBytes() != uint64(len("plans")) {
			t.Errorf("the quota's use is %v", used)
		}
		check(t, admin.Remove(ctx, top+"/new"))
		must(admin.WriteFile(ctx, inner+"/h", nil))
	})

	t.Run("an ACL file and a removed user apply to the next call, cached or not", func(t *testing.T) {
		for _, members := range []string{"admin\nalice\n", "admin\n", "alice\n"} {
			must(admin.WriteFile(ctx, api.ACLDir+"/team", []byte(members)))
			if _, err := alice.ReadFile(ctx, inner+"/f"); (err == nil) != strings.Contains(members, "alice") {
				t.Fatalf("with the members %q a read gives %v", members, err)
			}
		}
		check(t, admin.Admin().RemoveUser(ctx, "alice"))
		refused(t, errOf(alice.ReadFile(ctx, inner+"/f")), api.ErrUnauthenticated, "token")
	})

	_, err := admin.Commit(ctx, client.Transaction{Do: []client.Operation{{Path: top + "/a"}, {Path: inner + "/b"}}})
	refused(t, err, api.ErrInvalid, "one commit cannot span")
}

func TestPartitionsWithTLSNeedTheirSecret(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	check(t, certs.New(dir, certs.Cell{Replicas: map[string]string{"p0r1": rig.Host, "p1r1": rig.Host, "p2r1": rig.Host}, Life: certs.DefaultLife}))
	cell := rig.NewPartitioned(t, 3, 1, rig.Options{Flags: func(r *rig.Server) []string { return []string{"--certs", filepath.Join(dir, r.Name)} }})
	odd := cell.Replicas[1]
	refusesToStart(t, odd, "need a secret")
	const secret = "CHUBBY_PARTITION_SECRET=of-sixteen-bytes-or-more"
	for _, replica := range cell.Replicas {
		replica.Env = []string{secret}
	}
	odd.Env = []string{secret + "-mistyped"}
	cell.Start()
	ctl := func(args ...string) rig.Result {
		return cell.TryCtl(append(args, "--certs", filepath.Join(dir, api.Admin))...)
	}
	file := directoryIn(api.Root, 1) + "/f"
	if result := ctl("put", "-p", file, "x"); result.Code != 6 || !strings.Contains(result.Stderr, "secret") {
		t.Errorf("with another secret, put gives %+v", result)
	}
	odd.Kill()
	odd.Env = []string{secret}
	odd.Restart()
	if result := ctl("put", "-p", file, "x"); result.Code != 0 {
		t.Errorf("put gives %+v", result)
	}
	if result := cell.TryCtl("cat", file, "--ca", filepath.Join(dir, api.Admin, "ca.pem")); result.Code != 5 {
		t.Errorf("a caller with no credentials gets %+v", result)
	}
}
