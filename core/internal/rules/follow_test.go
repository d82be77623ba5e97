package rules_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/core/internal/rules"
)

// pulls checks the paths, below dir, of a follower's next group, and returns its revision.
func (c *testCell) pulls(f *rules.Follower, snapshot bool, want ...string) string {
	c.t.Helper()
	group, ready, err := c.m.Pull(c.clock(), f)
	var got []string
	for _, change := range group.Changes {
		got = append(got, strings.TrimPrefix(change.GetPath(), dir))
	}
	if err != nil || !ready || group.Snapshot != snapshot || !slices.Equal(got, want) {
		c.t.Fatalf("the group is %q (snapshot: %t, ready: %t, error: %v), and should be %q (snapshot: %t)", got, group.Snapshot, ready, err, want, snapshot)
	}
	return group.Revision
}

func TestFollowResumesAfterAFailOverOrStartsAgain(t *testing.T) {
	c := newCell(t)
	c.commit(mkdir(dir), mkdir(dir+"2")).succeeds()
	c.commit(put(dir+"/a", "")).succeeds()
	revision := c.pulls(c.follow(&chubbyv1.FollowRequest{Path: dir}), true, "", "/a")
	c.commit(put(dir+"/b", ""), remove(dir+"/a")).succeeds()
	c.commit(put(dir+"2/elsewhere", "")).succeeds()
	c.failOver(0)
	c.pulls(c.follow(&chubbyv1.FollowRequest{Path: dir, After: revision}), false, "/b", "/a")
	c.pulls(c.follow(&chubbyv1.FollowRequest{Path: dir, After: "another" + revision}), true, "", "/b")
	c.journal = nil
	c.failOver(0)
	c.pulls(c.follow(&chubbyv1.FollowRequest{Path: dir, After: revision}), true, "", "/b")
}

func newTimelyFollower(c *testCell) *rules.Follower {
	c.t.Helper()
	c.commit(mkdir(dir)).succeeds()
	f := c.follow(&chubbyv1.FollowRequest{Path: dir, Timely: true})
	c.m.Applied(c.clock(), f, c.pulls(f, true, ""))
	return f
}

func TestATimelyFollowerHasAChangeBeforeItsWriterIsAnswered(t *testing.T) {
	c := newCell(t)
	f, u := newTimelyFollower(c), c.newUser()
	c.commit(put(file, "elsewhere")).succeeds()
	request := &chubbyv1.CommitRequest{Call: u.numbered(), Operations: []*chubbyv1.Operation{put(dir+"/a", "")}}
	writing := c.send(request)
	revision := c.pulls(f, false, "/a")
	writing.waits()
	retrying := c.send(request).waits()
	c.m.Applied(c.clock(), f, revision)
	writing.succeeds()
	retrying.succeeds()
}

func TestADeadTimelyFollowerCostsWritersOneWait(t *testing.T) {
	c := newCell(t)
	f := newTimelyFollower(c)
	writing := c.commit(put(dir+"/a", "")).waits()
	c.pass(100 * time.Millisecond)
	writing.succeeds()
	c.commit(put(dir+"/b", "")).succeeds()

	c.m.Applied(c.clock(), f, c.pulls(f, false, "/a", "/b"))
	writing = c.commit(put(dir+"/c", "")).waits() // It has caught up, and counts again.
	c.m.Unfollow(c.clock(), f)
	writing.succeeds()
}

func TestAFollowerThatFallsFarBehindIsEnded(t *testing.T) {
	c := newCell(t)
	f := c.follow(&chubbyv1.FollowRequest{Path: file})
	big := strings.Repeat("x", api.MaxFileSize)
	for range rules.MaxFollowerBytes/api.MaxFileSize + 1 {
		c.commit(put(file, big)).succeeds()
		c.journal = nil
	}
	if _, _, err := c.m.Pull(c.clock(), f); api.KindOf(err) != api.ErrOverLimit {
		t.Errorf("Pull gives the error %v", err)
	}
}
