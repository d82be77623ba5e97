package rules_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/lease"
)

// newWatcher returns a user that has dir open, with every event about children.
func newWatcher(c *testCell) *user {
	c.t.Helper()
	u := c.newUser()
	u.openWith(&chubbyv1.OpenRequest{Path: dir, Directory: true, Events: []chubbyv1.EventKind{childAdded, childRemoved, childModified}})
	return u
}

func TestACutOffWatcherIsToldOfJeopardyAndThenOfWhatItMissed(t *testing.T) {
	c := newCell(t)
	u := newWatcher(c)
	u.cutOff = true
	c.commit(put(dir+"/a", "")).succeeds()
	c.pass(testLease - time.Millisecond)
	if u.view.State() != lease.Jeopardy {
		t.Errorf("just before its lease ends, the watcher is in state %v", u.view.State())
	}
	u.hears()
	u.reconnect()
	u.hears("child_added a")
	if u.view.State() != lease.Safe {
		t.Errorf("once it is back, the watcher is in state %v", u.view.State())
	}
}

func TestAnEventComesOnlyOnceItsChangeIsDurable(t *testing.T) {
	c := newCell(t)
	u := newWatcher(c)
	c.stalled = true
	c.commit(put(dir+"/lost", "")).waits()
	c.failOver(0)
	u.hears()
}

func TestEventsResumeAfterFailOversWithoutGapOrRepeat(t *testing.T) {
	c := newCell(t)
	u := newWatcher(c)
	c.commit(put(dir+"/a", "1")).succeeds()
	u.hears("child_added a")
	u.cutOff = true
	c.commit(put(dir+"/a", "2")).succeeds()
	c.failOver(0)
	c.commit(put(dir+"/b", "1"), remove(dir+"/a")).succeeds()
	c.failOver(0)
	u.reconnect()
	u.hears("child_modified a", "child_added b", "child_removed a")
	c.failOver(0)
	u.hears()
}

func TestWithoutHistoryAWatcherIsToldWhatDiffers(t *testing.T) {
	c := newCell(t)
	u := newWatcher(c)
	u.open(file, 0, contentsModified)
	u.open(file+"2", 0, contentsModified)
	c.commit(put(dir+"/changed", ""), put(dir+"/gone", ""), put(dir+"/same", "")).succeeds()
	u.hears("child_added changed", "child_added gone", "child_added same")
	for _, test := range []struct {
		missed []*chubbyv1.Operation
		want   []string
	}{
		{[]*chubbyv1.Operation{put(dir+"/changed", "2"), remove(dir + "/gone"), put(dir+"/new", "")}, []string{"child_removed", "child_modified changed", "child_added new"}},
		{[]*chubbyv1.Operation{put(file, "2")}, []string{"contents_modified"}},
		{[]*chubbyv1.Operation{remove(file)}, []string{"handle_invalid"}},
	} {
		u.cutOff = true
		c.commit(test.missed...).succeeds()
		c.journal = nil
		c.failOver(0)
		u.reconnect()
		u.hears(test.want...)
	}
}

func TestAHandleOnADeletedDirectoryHearsNothingOfItsSuccessor(t *testing.T) {
	c := newCell(t)
	u := newWatcher(c)
	c.commit(remove(dir)).succeeds()
	u.hears("handle_invalid")
	c.commit(mkdir(dir)).succeeds()
	c.commit(put(dir+"/a", "")).succeeds()
	c.failOver(0)
	u.hears()
}

func TestASlowWatcherMissesNothingAndHoldsUpNobody(t *testing.T) {
	c := newCell(t)
	u := newWatcher(c)
	u.cutOff = true
	var want []string
	for i := range 6000 { // More than a session's backlog, and less than the history.
		c.commit(put(fmt.Sprint(dir, "/", i), "")).succeeds()
		want = append(want, fmt.Sprint("child_added ", i))
	}
	if !c.m.Lease(u.id).Full() {
		t.Fatal("the backlog is not full")
	}
	u.reconnect()
	u.hears(want...)
}

func TestAHolderHearsOfAConflictEvenThroughAFailOver(t *testing.T) {
	c := newCell(t)
	holder, other := c.newUser().open(file, 0, lockConflict), c.newUser()
	holder.acquire(shared).succeeds()
	other.open(file, 0).acquire(shared).succeeds()
	holder.u.hears()
	holder.u.cutOff = true
	other.open(file, 0).acquire(exclusive).waits()
	c.failOver(0)
	holder.u.reconnect()
	holder.u.hears("lock_conflict")
}
