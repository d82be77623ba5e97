package mirror

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/testenv"
	"github.com/chubby/chubby/internal/testrelay"
)

func TestEveryKindOfChangeReachesTheCopy(t *testing.T) {
	source, target := twoSites(t)
	source.put(from+"/a/b/early", "1")
	source.put(from+"/shape", "a file")
	start(source, target).awaitReady()
	target.has(to+"/a/b/early", "1")

	source.put(from+"/a/b/early", "2")
	source.put(from+"/empty", "")
	source.commit(client.Operation{Path: from + "/expiring", TTL: time.Hour})
	source.setReaders(from+"/a", api.Admins)
	source.remove(from + "/shape")
	source.put(from+"/shape/now", "a directory")
	target.awaitCopyOf(source)

	source.remove(from+"/shape/now", from+"/shape", from+"/a/b/early", from+"/a/b")
	source.put(from+"/shape", "a file again")
	source.commit(client.Operation{Path: from + "/expiring", TTL: time.Millisecond})
	source.await(from+"/expiring", absent)
	target.awaitCopyOf(source)

	if _, err := target.WriteFile(t.Context(), to+"/shape", nil); !errors.Is(err, api.ErrPermission) {
		t.Errorf("the admin's write to the copy gives %v", err)
	}
}

func TestASubtreeLargerThanACommitIsCopied(t *testing.T) {
	source, target := twoSites(t)
	for i := range 6 {
		source.put(fmt.Sprint(from, "/large/", i), string(bytes.Repeat([]byte{byte(i)}, api.MaxFileSize)))
	}
	for batch := range 2 {
		many := make([]client.Operation, 700)
		for i := range many {
			many[i].Path = fmt.Sprint(from, "/many/", batch, "-", i)
		}
		source.commit(many...)
	}
	start(source, target).awaitReady()
	target.awaitCopyOf(source)
}

func TestEphemeralAndHeldFilesComeAndGoWithTheirSource(t *testing.T) {
	source, target := twoSites(t)
	m := start(source, target)
	owner := source.cell.Client(t)
	_, err := owner.Open(t.Context(), from+"/instance", client.OpenOptions{Create: client.MayCreate, Write: true, Ephemeral: true, Contents: []byte("up")})
	must(t, err)
	lock, err := owner.Open(t.Context(), from+"/primary", client.OpenOptions{Create: client.MayCreate, Write: true})
	must(t, err)
	_, err = lock.Acquire(t.Context(), client.LockOptions{Contents: []byte("me")})
	must(t, err)
	target.await(to+"/primary", "me")
	target.awaitCopyOf(source)

	// They are the source's owner's, and not the mirror's.
	m.stop()
	m.config.Target.Close()
	if !target.stat(to+"/instance").Ephemeral || !target.stat(to+"/primary").ContentsHeld {
		t.Fatalf("the copy is %q", target.tree(to))
	}
	start(source, target).awaitReady()
	owner.Close()
	target.await(to+"/instance", absent)
	target.awaitCopyOf(source)
	if target.stat(to + "/primary").ContentsHeld {
		t.Error("the hold outlives its original")
	}
}

func TestAfterAnOutageOnlyWhatDiffersIsWritten(t *testing.T) {
	source, target := twoSites(t)
	for _, name := range []string{"same", "rewritten", "index", "old/part"} {
		source.put(from+"/"+name, "old")
	}
	start(source, target).awaitReady().stop()
	source.put(from+"/rewritten", "new")
	source.put(from+"/rewritten", "old")
	source.put(from+"/z/part", "new")
	source.put(from+"/index", "new")
	source.remove(from+"/old/part", from+"/old")

	after := target.put(api.Root+"/mark", "")
	m := start(source, target).awaitReady()
	var got []string
	enough := errors.New("enough")
	err := target.Follow(t.Context(), to, client.FollowOptions{After: after}, func(u client.Update) error {
		for _, change := range u.Changes {
			got = append(got, strings.TrimPrefix(change.Path, to))
		}
		return enough
	})
	if want := "/z /z/part /index /old/part /old"; strings.Join(got, " ") != want || m.changes != len(got) || !errors.Is(err, enough) {
		t.Errorf("%d changes: %q, %v; they should be %s", m.changes, got, err, want)
	}
	target.awaitCopyOf(source)
}

func TestTheCopyStaysWhileTheSourceIsUnreachable(t *testing.T) {
	source, target := twoSites(t)
	source.put(from+"/a", "1")
	m := start(source, target).awaitReady()
	m.cut()
	source.remove(from + "/a")
	m.awaitLag(func(lag time.Duration) bool { return lag > 2*time.Second })
	target.has(to+"/a", "1")
	m.heal()
	m.awaitLag(func(lag time.Duration) bool { return lag < time.Second })
	target.await(to+"/a", absent)

	source.cell.Restart(0)
	target.cell.Restart(0)
	source.put(from+"/b", "2")
	target.await(to+"/b", "2")
}

func TestAMissingUnreadableOrOtherSourceNeverEmptiesTheCopy(t *testing.T) {
	source, target := twoSites(t)
	source.put(from+"/dir/a", "1")
	source.put(from+"/b", "1")
	token := source.addUser("mirror")
	asUser := func(s *setup) { s.source.Token = token }
	m := start(source, target, asUser).awaitReady()
	want := target.tree(to)
	stays := func(m running, trouble string) {
		t.Helper()
		m.awaitTrouble(trouble)
		if got := target.tree(to); !maps.Equal(got, want) {
			t.Fatalf("with the trouble %q, the copy has become %q", trouble, got)
		}
		m.stop()
	}
	source.setReaders(from, api.Admins)
	stays(m, "the source refuses")
	source.setReaders(from, api.Everyone)
	stays(start(source, target, func(s *setup) { s.source.Token = token + "x" }), "the source refuses")

	other := newSite(t, "global")
	stays(start(other, target), "the source is another")
	other.put(from+"/c", "other")
	stays(start(other, target), "the source is another")
	source.put("/ls/global/elsewhere/c", "other")
	stays(start(source, target, paths("/ls/global/elsewhere", to)), "the source is another")

	source.remove(from+"/dir/a", from+"/dir", from+"/b", from)
	m = start(source, target)
	m.awaitTrouble("does not exist")
	target.has(to+"/dir/a", "1")
	source.put(from+"/c", "back")
	target.awaitCopyOf(source)
}

func TestACellThatTakesTheSourcesAddressIsNotFollowed(t *testing.T) {
	source, target := twoSites(t)
	other := newSite(t, "global")
	source.put(from+"/a", "1")
	other.put(from+"/b", "2")
	relay := testrelay.Start(t, source.cell.Addresses()[0])
	m := start(source, target, func(s *setup) {
		s.source.Dial = func(ctx context.Context, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "tcp", relay.Address())
		}
	}).awaitReady()
	want := target.tree(to)
	relay.Forward(other.cell.Addresses()[0])
	relay.Drop()
	m.awaitTrouble("the source is another")
	if got := target.tree(to); !maps.Equal(got, want) {
		t.Fatalf("the copy has become %q", got)
	}
	relay.Forward(source.cell.Addresses()[0])
	relay.Drop()
	source.put(from+"/c", "3")
	target.awaitCopyOf(source)
	m.awaitReady()
}

func TestAFileThatTheMirrorMayNoLongerReadIsClosedAndKept(t *testing.T) {
	source, target := twoSites(t)
	source.put(from+"/secret", "1")
	token := source.addUser("mirror")
	m := start(source, target, func(s *setup) { s.source.Token = token }).awaitReady()
	source.setReaders(from+"/secret", api.Admins)
	source.put(from+"/secret", "2")
	source.put(from+"/open", "3")
	m.awaitTrouble("does not let the mirror read")
	target.await(to+"/open", "3")
	target.has(to+"/secret", "1")
	if readers := target.stat(to + "/secret").ACL.Read; readers != api.Admins || m.State().GetSkipped() != 1 {
		t.Errorf("the copy's readers are %q, and the state is %v", readers, m.State())
	}
	source.setReaders(from+"/secret", api.Everyone)
	target.awaitCopyOf(source)
	m.awaitReady()
}

func TestACLFilesAreMirroredAndGuardTheCopy(t *testing.T) {
	source, target := twoSites(t)
	source.put("/ls/global/acl/team", "admin\nalice\n")
	source.put("/ls/global/acl/admins", "admin\nalice\nbob\n")
	source.put(from+"/plan", "secret")
	source.setReaders(from+"/plan", "team")
	target.put(api.ACLDir+"/own", "carol\n")
	admins := target.read(api.ACLDir + "/admins")
	alice := target.cell.ClientWith(t, client.Config{Token: target.addUser("alice")})
	token := target.addUser("mirror")
	start(source, target, func(s *setup) { s.target.Token = token }).awaitReady()
	allowed := func() error {
		_, err := alice.ReadFile(t.Context(), to+"/plan")
		return err
	}
	if err := allowed(); !errors.Is(err, api.ErrPermission) {
		t.Fatalf("before the ACL has a file here: %v", err)
	}
	start(source, target, paths("/ls/global/acl", api.ACLDir)).awaitReady()
	must(t, allowed())
	target.has(api.ACLDir+"/admins", admins)
	target.has(api.ACLDir+"/own", "carol\n")

	source.put("/ls/global/acl/team", "admin\n")
	target.await(api.ACLDir+"/team", "admin\n")
	if err := allowed(); !errors.Is(err, api.ErrPermission) {
		t.Fatalf("after she has left the ACL: %v", err)
	}
}

func TestOrdinaryNodesAreReplacedOnlyWithAdopt(t *testing.T) {
	source, target := twoSites(t)
	source.put(from+"/both", "theirs")
	target.put(to+"/both", "ours")
	target.put(to+"/dir/only", "ours")
	m := start(source, target)
	m.awaitTrouble("--adopt")
	m.stop()
	target.has(to+"/both", "ours")
	target.has(to+"/dir/only", "ours")
	start(source, target, func(s *setup) { s.Adopt = true }).awaitReady()
	target.awaitCopyOf(source)
}

func TestNamesOfTheCellsOwnStandBesideCopies(t *testing.T) {
	source, target := twoSites(t)
	source.put("/ls/global/names/shared/0", "192.0.2.1:80")
	target.put(api.NamesDir+"/own/0", "192.0.2.2:80")
	start(source, target, paths("/ls/global/names", api.NamesDir), func(s *setup) { s.Adopt = true }).awaitReady()
	target.has(api.NamesDir+"/shared/0", "192.0.2.1:80")
	target.put(api.NamesDir+"/later", "192.0.2.3:80")
	source.remove("/ls/global/names/shared/0", "/ls/global/names/shared")
	target.await(api.NamesDir+"/shared", absent)
	target.has(api.NamesDir+"/own/0", "192.0.2.2:80")
	target.has(api.NamesDir+"/later", "192.0.2.3:80")
}

func TestWhatTheTargetRefusesIsSkippedAndTriedAgain(t *testing.T) {
	source, target := twoSites(t)
	m := start(source, target).awaitReady()
	limit := func(bytes uint64) {
		must(t, target.Admin().SetQuota(t.Context(), &chubbyv1.Quota{Path: to, Limits: &chubbyv1.Amounts{Bytes: bytes}}))
	}
	limit(10_000)
	written := source.commit(
		client.Operation{Path: from + "/large", Contents: make([]byte, 20_000)},
		client.Operation{Path: from + "/small", Contents: []byte("fits")})
	m.awaitTrouble(`the target refuses "` + to + `/large"`)
	target.has(to+"/small", "fits")
	if path, err := target.AtLeast(t.Context(), to+"/large", written); !errors.Is(err, api.ErrUnavailable) {
		t.Errorf("a copy that lacks the write gives %q, %v", path, err)
	}
	limit(1 << 20)
	target.awaitCopyOf(source)
	m.awaitReady()
}

func TestACopyInsideItsOwnSourceIsRefused(t *testing.T) {
	t.Parallel()
	cell := newSite(t, "global")
	cell.put(from+"/a", "1")
	start(cell, cell, paths(from, to+"/inner")).awaitTrouble("would copy its own writes")
	start(cell, cell, paths(from+"/a", to+"/a"), func(s *setup) { s.Adopt = true }).awaitTrouble("would copy its own writes")
	start(cell, cell, paths(from, "/ls/local/beside")).awaitReady()
	cell.has(to+"/inner", absent)
	cell.has("/ls/local/beside/a", "1")
}

func TestAStandbyTakesOverAndTheOldWorkerIsFenced(t *testing.T) {
	source, target := twoSites(t)
	source.put(from+"/a", "first")
	old := start(source, target, func(s *setup) { s.target.Lease = 4 * time.Second }).awaitReady()
	standby := start(source, target).awaitReady()
	if !old.State().GetWorking() || standby.State().GetWorking() {
		t.Fatalf("the states are %v and %v", old.State(), standby.State())
	}
	// The old worker's write of this stays in the network.
	old.toTarget.Blackhole(testrelay.ToServer)
	source.put(from+"/a", "stale")
	testenv.Eventually(t, func() error {
		if !standby.State().GetWorking() {
			return errors.New("the standby has not taken over")
		}
		return nil
	})
	source.put(from+"/a", "last")
	target.await(to+"/a", "last")
	version := target.stat(to + "/a").Version
	old.toTarget.Heal()
	old.awaitReady()
	if got := target.stat(to + "/a").Version; got != version || old.State().GetWorking() {
		t.Errorf("the copy's version went from %d to %d, and the old worker is %v", version, got, old.State())
	}
	standby.stop()
	source.put(from+"/a", "again")
	target.await(to+"/a", "again")
}

func TestAWriterReadsItsOwnWriteFromTheSourceUntilTheCopyHasIt(t *testing.T) {
	source, target := twoSites(t)
	source.put(from+"/dir/a", "old")
	m := start(source, target).awaitReady()
	far := newSite(t, "far")
	start(target, far, paths("/ls/east/master", to)).awaitReady()
	cells := map[string][]string{"global": source.cell.Addresses(), "east": target.cell.Addresses()}
	readers := []*client.Client{target.cell.ClientWith(t, client.Config{Cells: cells}), far.cell.ClientWith(t, client.Config{Cells: cells})}
	m.cut()
	written := source.put(from+"/dir/a", "new")
	readsAt := func(reader *client.Client, want string) error {
		path, err := reader.AtLeast(t.Context(), to+"/dir/a", written)
		must(t, err)
		if file, err := reader.ReadFile(t.Context(), path); err != nil || file.Contents != "new" {
			t.Fatalf("%s is %q, %v", path, file.Contents, err)
		}
		if path != want {
			return fmt.Errorf("the read went to %s, and should go to %s", path, want)
		}
		return nil
	}
	for _, reader := range readers {
		if file, err := reader.ReadFile(t.Context(), to+"/dir/a"); err != nil || file.Contents != "old" {
			t.Fatalf("the copy is %q, %v", file.Contents, err)
		}
		must(t, readsAt(reader, from+"/dir/a"))
	}
	if _, err := target.AtLeast(t.Context(), to+"/dir/a", written); !errors.Is(err, api.ErrUnavailable) {
		t.Errorf("without the source's address: %v", err)
	}
	for path, revision := range map[string]client.Revision{to: "", to + "/dir": "soon", api.NamesDir + "/a": written} {
		if _, err := target.AtLeast(t.Context(), path, revision); !errors.Is(err, api.ErrInvalid) {
			t.Errorf("%s at %q: %v", path, revision, err)
		}
	}
	m.heal()
	testenv.Eventually(t, func() error { return readsAt(readers[0], to+"/dir/a") })
	must(t, readsAt(readers[1], "/ls/east/master/dir/a"))
}

func TestACopyOfOneFileGoesOnlyIfThatWasEphemeral(t *testing.T) {
	source, target := twoSites(t)
	source.put(from+"/permanent", "1")
	registration, err := source.Register(t.Context(), from+"/ephemeral", []byte("up"))
	must(t, err)
	m := start(source, target, paths(from+"/permanent", to+"/permanent")).awaitReady()
	start(source, target, paths(from+"/ephemeral", to+"/ephemeral")).awaitReady()
	target.has(to+"/ephemeral", "up")
	written := source.put(from+"/permanent", "2")
	testenv.Eventually(t, func() error {
		_, err := target.AtLeast(t.Context(), to+"/permanent", written)
		return err
	})
	target.has(to+"/permanent", "2")

	must(t, registration.Close())
	source.remove(from + "/permanent")
	target.await(to+"/ephemeral", absent)
	m.awaitTrouble("does not exist")
	target.has(to+"/permanent", "2")
	source.put(from+"/permanent/child", "3")
	target.await(to+"/permanent/child", "3")
}
