package rules_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/lease"
)

func (c *testCell) describe() *chubbyv1.DescribeResponse {
	return response[*chubbyv1.DescribeResponse](c.send(&chubbyv1.DescribeRequest{}))
}

func (c *testCell) sessions(r *chubbyv1.ListSessionsRequest) []*chubbyv1.SessionState {
	return response[*chubbyv1.ListSessionsResponse](c.send(r)).GetSessions()
}

func (c *testCell) blockers(path string) []*chubbyv1.Blocker {
	return response[*chubbyv1.ListBlockersResponse](c.send(&chubbyv1.ListBlockersRequest{Path: path})).GetBlockers()
}

func (c *testCell) holderOfFile() string {
	return response[*chubbyv1.ListLocksResponse](c.send(&chubbyv1.ListLocksRequest{Path: file})).GetLocks()[0].GetHolders()[0].GetSessionLabel()
}

func wantMessage(t *testing.T, got, want proto.Message) {
	t.Helper()
	if !proto.Equal(got, want) {
		t.Fatalf("got  %v\nwant %v", got, want)
	}
}

func TestAnEndedSessionKeepsItsLeaseAndItsLockDelay(t *testing.T) {
	const delay = 7 * time.Second
	for _, failOver := range []bool{false, true} {
		c := newCell(t)
		holder := c.newUser()
		sequencer := holder.open(file, delay).acquire(exclusive).sequencer()
		c.pass(time.Minute)
		label := c.holderOfFile()
		left := response[*chubbyv1.EndSessionResponse](c.send(&chubbyv1.EndSessionRequest{Label: label})).GetLeaseLeftMs()
		end := c.m.Lease(holder.id).Expiry()
		if left != (end-c.now).Milliseconds() || left < testLease.Milliseconds()/2 {
			t.Fatalf("%d ms are said to be left at %v of a lease that ends at %v", left, c.now, end)
		}
		if failOver {
			c.failOver(time.Second)
			end = c.now + testLease
		}
		next := c.newUser().open(file, 0).acquire(exclusive)

		c.pass(end - c.now - 1)
		if state := c.sessions(&chubbyv1.ListSessionsRequest{Label: label})[0]; !c.valid(sequencer) || !state.GetEnding() || holder.view.State() != lease.Jeopardy {
			t.Fatalf("as its lease ends the session is %v, and to its holder %v", state, holder.view.State())
		}
		c.pass(1)
		if c.valid(sequencer) || holder.view.State() != lease.Expired || c.m.Figures(c.clock()).Expired != 1 {
			t.Fatal("the session has outlived its lease")
		}
		c.pass(time.Minute)
		next.succeedsAt(end + delay)
		c.send(&chubbyv1.EndSessionRequest{Label: label}).fails(api.ErrNotFound)
	}
}

func TestAnEndedSessionThatLetsGoStillHasItsLockDelay(t *testing.T) {
	c := newCell(t)
	h := c.newUser().open(file, 3*time.Second)
	h.acquire(exclusive).succeeds()
	next := c.newUser().open(file, 0).acquire(exclusive)
	c.send(&chubbyv1.EndSessionRequest{Label: c.holderOfFile()}).succeeds()
	h.release().succeeds()
	c.pass(time.Minute)
	next.succeedsAt(3 * time.Second)
}

func TestBadLabelsAreRefused(t *testing.T) {
	c := newCell(t)
	for _, label := range []string{"", "abc", "+00000000000", "0x0000000000", "00000000000g", "0000000000000", c.newUser().id} {
		c.send(&chubbyv1.EndSessionRequest{Label: label}).fails(api.ErrInvalid)
	}
}

func TestSessionsAreListedOnceEachAndFiltered(t *testing.T) {
	c := newCell(t)
	holder := c.newUser()
	holder.open(dir, 0)
	holder.open(file, time.Second).acquire(shared).succeeds()
	c.newUser().open(file, 0).acquire(exclusive).waits()
	for range 2500 {
		c.send(&chubbyv1.CreateSessionRequest{})
	}
	var labels []string
	for request, more := (&chubbyv1.ListSessionsRequest{}), true; more; request.After = labels[len(labels)-1] {
		page := response[*chubbyv1.ListSessionsResponse](c.send(request))
		for _, s := range page.GetSessions() {
			labels = append(labels, s.GetLabel())
		}
		more = page.GetMore()
	}
	if len(labels) != 2502 || !slices.IsSorted(labels) || len(slices.Compact(labels)) != 2502 {
		t.Errorf("%d sessions are listed", len(labels))
	}
	if open, bobs := c.sessions(&chubbyv1.ListSessionsRequest{Path: "/ls/test/file"}), c.sessions(&chubbyv1.ListSessionsRequest{Principal: "bob"}); len(open) != 2 || len(bobs) != 0 {
		t.Errorf("the file is open in %v, and bob has %v", open, bobs)
	}
	label := c.holderOfFile()
	wantMessage(t, c.sessions(&chubbyv1.ListSessionsRequest{Label: label})[0], &chubbyv1.SessionState{
		Label: label, Principal: api.Admin, LeaseMs: 12_000, LeaseLeftMs: 12_000, HandleCount: 2, HoldCount: 1,
		Handles: []*chubbyv1.HandleState{{Path: file, Holds: shared, LockDelayMs: 1000}, {Path: dir}},
	})
}

func TestTheSessionThatHoldsUpAWriteIsNamed(t *testing.T) {
	c := newCell(t)
	c.commit(put(file, "old")).succeeds()
	gone, well := c.newUser(), c.newUser()
	gone.open(dir, 0)
	label := c.sessions(&chubbyv1.ListSessionsRequest{Path: dir})[0].GetLabel()
	gone.read(file)
	well.read(file)
	gone.cutOff = true
	if got := c.blockers(api.Root); len(got) != 0 {
		t.Fatalf("with no writer: %v", got)
	}

	write := c.commit(put(file, "new")).waits()
	c.pass(3 * time.Second)
	got := c.blockers(api.Root)
	if len(got) != 1 || len(c.blockers(dir)) != 0 || c.m.Figures(c.clock()).Parked != 1 {
		t.Fatalf("the blockers are %v, and of another node %v", got, c.blockers(dir))
	}
	wantMessage(t, got[0], &chubbyv1.Blocker{SessionLabel: label, Principal: api.Admin, Path: file, WaitedMs: 3000, LeaseLeftMs: 9000})
	write.waits()

	c.failOver(time.Second)
	c.pass(time.Second)
	if got = c.blockers(dir); len(got) != 1 {
		t.Fatalf("after a fail-over the blockers are %v", got)
	}
	wantMessage(t, got[0], &chubbyv1.Blocker{SessionLabel: label, Principal: api.Admin, WaitedMs: 1000, LeaseLeftMs: 11_000})
	gone.reconnect()
	if got = c.blockers(api.Root); len(got) != 0 {
		t.Fatalf("after it has checked in: %v", got)
	}
}

func TestDescribeCountsWhatIsStoredAndInUse(t *testing.T) {
	c := newCell(t)
	name := api.NamesDir + "/web"
	c.commit(put(file, strings.Repeat("x", 20_000)), put(api.Root+"/gone", ""), mkdir(dir)).succeeds()
	c.commit(put(file, strings.Repeat("x", 1025)), remove(api.Root+"/gone"), put(api.Root+"/large", strings.Repeat("x", 10_241))).succeeds()
	c.commit(put(api.KVDir+"/k", strings.Repeat("x", 1024))).succeeds()
	a, b := c.newUser(), c.newUser()
	a.openWith(&chubbyv1.OpenRequest{Path: name, Ephemeral: true}).acquire(exclusive).succeeds()
	a.openWith(&chubbyv1.OpenRequest{Path: dir + "/e", Ephemeral: true, Directory: true})
	for _, u := range []*user{a, b} {
		u.open(file, 0).acquire(shared).succeeds()
	}
	a.read(file)
	b.read(file)
	header := a.header()
	header.Cache = true
	c.send(&chubbyv1.GetStatRequest{Call: header, Path: dir + "/absent"}).fails(api.ErrNotFound)

	stored := &chubbyv1.Stored{
		Directories: 7, EphemeralDirectories: 1, Files: 6, EphemeralFiles: 1,
		SmallFiles: 4, MediumFiles: 1, LargeFiles: 1, NamingFiles: 1, AclFiles: 2, KvFiles: 1,
	}
	wantMessage(t, c.describe().GetStored(), stored)
	wantMessage(t, c.describe().GetInUse(), &chubbyv1.InUse{
		OpenNodes: 3, OpenNamingNodes: 1, CacheEntries: 3, CachedNodes: 1, CachedAbsences: 1, ExclusiveLocks: 1, SharedLocks: 1,
	})
	c.failOver(time.Second)
	wantMessage(t, c.describe().GetStored(), stored)
}

func TestActivityHasTheBusiestOfLate(t *testing.T) {
	c := newCell(t)
	for range 50 {
		c.stat(dir)
	}
	c.pass(time.Minute)
	h := c.newUser().open(file, 0)
	for range 9 {
		h.write("x").succeeds()
		c.stat("/ls/test/file").succeeds()
		c.stat("no path").fails(api.ErrInvalid)
	}
	c.stat(file)
	activity := response[*chubbyv1.GetActivityResponse](c.send(&chubbyv1.GetActivityRequest{}))
	if paths := activity.GetPaths(); len(paths) != 1 || activity.GetPrincipals()[0].GetName() != api.Admin {
		t.Fatalf("the activity is %v", activity)
	}
	wantMessage(t, activity.GetPaths()[0], &chubbyv1.Rate{Name: file, CallsPerSecond: 4, ChangesPerSecond: 2})
	wantMessage(t, c.describe().GetCalls()[0], &chubbyv1.Rate{Name: "GetStat", CallsPerSecond: 69.0 / 60})
	c.pass(11 * time.Minute)
	if calls := c.describe().GetCalls(); len(calls) != 2 || calls[0].GetName() != "KeepAlive" {
		t.Errorf("the calls of an idle cell are %v", calls)
	}
}

func TestServersAreListedUntilTheyLeaveOrAreLongSilent(t *testing.T) {
	c := newCell(t)
	announce := func(role string, leaving bool) *outcome {
		return c.send(&chubbyv1.AnnounceRequest{Server: &chubbyv1.Server{Role: role, Host: "h", Sessions: 7}, Leaving: leaving})
	}
	want := func(want string) {
		t.Helper()
		d := c.describe()
		got := fmt.Sprint(d.GetProxiedSessions())
		for _, s := range d.GetServers() {
			got += fmt.Sprint(" ", s.GetServer().GetRole(), ":", s.GetSilent())
		}
		if got != want {
			t.Fatalf("the servers are %q, want %q", got, want)
		}
	}
	announce("", false).fails(api.ErrInvalid)
	announce(strings.Repeat("x", api.MaxServerText+1), false).fails(api.ErrInvalid)
	announce("proxy", false).succeeds()
	announce("dns", false).succeeds()
	want("14 dns:false proxy:false")
	c.pass(16 * time.Second)
	announce("dns", false).succeeds()
	want("7 proxy:true dns:false")
	announce("dns", true).succeeds()
	want("0 proxy:true")
	c.pass(time.Hour)
	want("0")
}
