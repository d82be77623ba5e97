package rules_test

import (
	"slices"
	"testing"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/lease"
)

func (c *testCell) openLight(r *chubbyv1.OpenRequest) *chubbyv1.LightHandle {
	c.t.Helper()
	r.Light, r.Creation = true, chubbyv1.Creation_CREATION_MAY
	opened := response[*chubbyv1.OpenResponse](c.send(r))
	return &chubbyv1.LightHandle{Path: r.GetPath(), Instance: opened.GetStat().GetInstance(), Write: r.GetWrite(), Events: r.GetEvents(), Tag: r.GetTag(), After: opened.GetVersion()}
}

// resume starts a session in place of one that has had these handles, and returns what Reopen has told it at once.
func (c *testCell) resume(handles ...*chubbyv1.LightHandle) (*user, []string) {
	c.t.Helper()
	u := c.createUser()
	u.view.Resume(new(lease.View))
	var told []string
	for _, event := range response[*chubbyv1.ReopenResponse](c.send(&chubbyv1.ReopenRequest{Call: u.header(), Handles: handles, Resume: true})).GetEvents() {
		told = append(told, describeEvent(event))
	}
	return u.start(), told
}

func (c *testCell) told(got []string, want ...string) {
	c.t.Helper()
	if !slices.Equal(got, want) {
		c.t.Fatalf("Reopen told of %q, and should have of %q", got, want)
	}
}

func TestALightHandleIsOfOneInstanceAndLeavesNoState(t *testing.T) {
	c := newCell(t)
	h := c.openLight(&chubbyv1.OpenRequest{Path: file, Write: true})
	write := func() *outcome { return c.send(&chubbyv1.SetContentsRequest{Light: h}) }
	write().succeeds()
	c.send(&chubbyv1.SetACLRequest{Light: h}).fails(api.ErrPermission)
	c.send(&chubbyv1.SetContentsRequest{Light: h, Handle: "both"}).fails(api.ErrInvalid)
	c.send(&chubbyv1.OpenRequest{Path: dir, Light: true, Ephemeral: true, Creation: chubbyv1.Creation_CREATION_MAY}).fails(api.ErrInvalid)
	if handles := response[*chubbyv1.StatusResponse](c.send(&chubbyv1.StatusRequest{})).GetHandles(); handles != 0 {
		t.Fatalf("the master keeps %d handles", handles)
	}

	holder := c.newUser().open(dir, 0)
	h.Sequencer = holder.acquire(exclusive).sequencer()
	write().succeeds()
	holder.release().succeeds()
	write().fails(api.ErrStaleSequencer)

	h.Sequencer = ""
	c.send(&chubbyv1.DeleteRequest{Light: h}).succeeds()
	c.commit(put(file, "a later instance")).succeeds()
	write().fails(api.ErrStaleHandle)
}

func TestReopenedHandlesGetWhatTheyMissedOnceAndInOrder(t *testing.T) {
	c := newCell(t)
	children := c.openLight(&chubbyv1.OpenRequest{Path: dir, Directory: true, Tag: 1, Events: []chubbyv1.EventKind{childAdded}})
	c.commit(put(dir+"/a", "")).succeeds()
	own := c.openLight(&chubbyv1.OpenRequest{Path: file, Write: true, Tag: 2, Events: []chubbyv1.EventKind{contentsModified}})
	gone := c.openLight(&chubbyv1.OpenRequest{Path: dir + "/gone", Tag: 3, Events: []chubbyv1.EventKind{contentsModified}})
	c.commit(put(file, "")).succeeds()
	c.commit(put(dir+"/b", ""), remove(dir+"/gone")).succeeds()

	u, told := c.resume(children, own, gone)
	c.told(told)
	u.hears("child_added a", "child_added gone", "contents_modified", "child_added b", "handle_invalid")
	c.failOver(0)
	again := response[*chubbyv1.ReopenResponse](c.send(&chubbyv1.ReopenRequest{Call: u.header(), Handles: []*chubbyv1.LightHandle{children, own, gone}, Resume: true}))
	u.hears()
	userHandle{u, again.GetHandles()[1]}.acquire(exclusive).succeeds()
	if handles := response[*chubbyv1.StatusResponse](c.send(&chubbyv1.StatusRequest{})).GetHandles(); handles != 3 {
		t.Fatalf("the repeated call has left %d handles", handles)
	}
}

func TestAMadeUpHandleShowsNoMoreThanAnOpenWould(t *testing.T) {
	c := newCell(t)
	c.commit(put(api.ACLDir+"/team", "admin\n")).succeeds()
	c.commit(mkdir(dir), put(file, "")).succeeds()
	c.commit(put(dir+"/of an earlier instance", "")).succeeds()
	c.commit(remove(dir + "/of an earlier instance")).succeeds()
	c.commit(remove(dir)).succeeds()
	h := c.openLight(&chubbyv1.OpenRequest{Path: dir, Directory: true, Write: true, Events: []chubbyv1.EventKind{childAdded}, Acl: &chubbyv1.ACL{Read: "team", Write: "team"}})
	h.After = 0
	u, _ := c.resume(h)
	u.hears()

	c.commit(put(dir+"/secret", "")).succeeds()
	c.commit(remove(dir + "/secret")).succeeds()
	c.as("bob", func() {
		_, told := c.resume(h)
		c.told(told, "access_revoked")
		// Whether a node is there or not, and whichever its instance.
		for _, light := range []*chubbyv1.LightHandle{h, {Path: dir, Instance: 1, Write: true}, {Path: dir + "/none", Instance: 1, Write: true}} {
			c.send(&chubbyv1.DeleteRequest{Light: light}).fails(api.ErrPermission)
			c.send(&chubbyv1.SetSequencerRequest{Light: light}).fails(api.ErrPermission)
		}
	})
	c.commit(put(api.ACLDir+"/team", "admin\nbob\n")).succeeds()
	c.commit(put(dir+"/shared", "")).succeeds()
	c.as("bob", func() {
		u, told := c.resume(h)
		c.told(told)
		u.hears("child_added", "child_added shared")
	})

	c.commit(put(api.ACLDir+"/team", "admin\n")).succeeds()
	c.commit(remove(dir + "/shared")).succeeds()
	c.commit(remove(dir)).succeeds()
	c.as("bob", func() { // He may know that it is gone, but not what it had.
		_, told := c.resume(h)
		c.told(told, "access_revoked")
	})
}

func TestNoCursorGetsPastAVeil(t *testing.T) {
	for name, grant := range map[string]func(c *testCell, h *chubbyv1.LightHandle){
		"from before the history": func(c *testCell, h *chubbyv1.LightHandle) {
			c.commit(put(api.ACLDir+"/team", "bob\n")).succeeds()
			h.After = 0
		},
		"with a grant that is not yet durable": func(c *testCell, _ *chubbyv1.LightHandle) {
			c.stalled = true
			c.commit(put(api.ACLDir+"/team", "bob\n")).waits()
		},
	} {
		t.Run(name, func(t *testing.T) {
			c := newCell(t)
			c.commit(put(api.ACLDir+"/team", "admin\n")).succeeds()
			h := c.openLight(&chubbyv1.OpenRequest{Path: dir, Directory: true, Events: []chubbyv1.EventKind{childAdded}, Acl: &chubbyv1.ACL{Read: "team"}})
			for range 40 {
				c.commit(put(file, string(make([]byte, api.MaxFileSize)))).succeeds()
			}
			cursor := c.statOfFile().GetVersion()
			h.After = cursor
			c.commit(put(dir+"/secret", "")).succeeds()
			c.commit(remove(dir + "/secret")).succeeds()
			var created *chubbyv1.CreateSessionResponse
			c.as("bob", func() { created = response[*chubbyv1.CreateSessionResponse](c.send(&chubbyv1.CreateSessionRequest{})) })
			grant(c, h)
			c.as("bob", func() {
				o := c.send(&chubbyv1.ReopenRequest{Call: &chubbyv1.Call{Session: created.GetSession()}, Handles: []*chubbyv1.LightHandle{h}, Resume: true})
				c.stalled = false
				c.settle()
				o.succeeds()
				stream := &user{}
				c.renew(c.caller, &chubbyv1.Renewal{Session: created.GetSession(), Epoch: c.config.Epoch, Moves: 1, EventCursor: cursor}, stream)
				if len(stream.inbox) != 1 || describeEvent(stream.inbox[0].GetNotices()[0].GetEvents()[0]) != "child_added" {
					t.Fatalf("bob gets %v", stream.inbox)
				}
			})
		})
	}
}

func TestALateReopenDoesNotRepeatEvents(t *testing.T) {
	c := newCell(t)
	h := c.openLight(&chubbyv1.OpenRequest{Path: dir, Directory: true, Tag: 1, Events: []chubbyv1.EventKind{childRemoved}})
	u := newWatcher(c)
	c.commit(put(dir+"/a", "")).succeeds()
	c.send(&chubbyv1.ReopenRequest{Call: u.header(), Handles: []*chubbyv1.LightHandle{h}, Resume: true}).succeeds()
	u.hears("child_added a")
}

func TestReopenKeepsToTheLimitsOnHandles(t *testing.T) {
	c := newCell(t)
	u, h := c.newUser(), c.openLight(&chubbyv1.OpenRequest{Path: file})
	reopen := func(handles ...*chubbyv1.LightHandle) *outcome {
		return c.send(&chubbyv1.ReopenRequest{Call: u.header(), Handles: handles})
	}
	reopen(slices.Repeat([]*chubbyv1.LightHandle{h}, 257)...).fails(api.ErrOverLimit)
	for _, faulty := range []*chubbyv1.LightHandle{
		{Path: "nowhere"}, {Path: file, LockDelayMs: -1}, {Path: file, Sequencer: "x"}, {Path: file, Children: true}, {Path: file, Events: []chubbyv1.EventKind{99}},
	} {
		reopen(h, faulty).fails(api.ErrInvalid)
	}
	c.send(&chubbyv1.SetQuotaRequest{Quota: &chubbyv1.Quota{Principal: api.Admin, Limits: &chubbyv1.Amounts{Handles: 1}}}).succeeds()
	reopen(h, &chubbyv1.LightHandle{Path: file, Instance: h.GetInstance(), Tag: 1}).fails(api.ErrOverLimit)
	reopen(h).succeeds()
	reopen(h).succeeds()
}
