package core_test

import (
	"context"
	"maps"
	"sync"
	"testing"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/testenv"
)

// mirror is what a follower of dir has been shown.
type mirror struct {
	ended   chan error
	updated chan struct{}
	stop    context.CancelFunc

	mu       sync.Mutex
	files    map[string]string
	ever     map[string]bool
	revision client.Revision
}

func (x *team) follow(c *client.Client, after client.Revision) *mirror {
	ctx, stop := context.WithCancel(x.ctx)
	m := &mirror{ended: make(chan error, 1), updated: make(chan struct{}, 1), stop: stop, files: map[string]string{}, ever: map[string]bool{}}
	go func() { m.ended <- c.Follow(ctx, dir, client.FollowOptions{After: after}, m.apply) }()
	return m
}

func (m *mirror) apply(update client.Update) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, change := range update.Changes {
		if m.files[change.Path], m.ever[change.Contents] = change.Contents, true; change.Deleted {
			delete(m.files, change.Path)
		}
	}
	m.revision = update.Revision
	select {
	case m.updated <- struct{}{}:
	default:
	}
	return nil
}

func (m *mirror) await(x *team, files map[string]string) {
	x.Helper()
	files[dir] = ""
	for {
		m.mu.Lock()
		same := maps.Equal(m.files, files)
		m.mu.Unlock()
		if same {
			return
		}
		testenv.Receive(x.T, m.updated)
	}
}

func TestFollowShowsWhatMayBeReadNow(t *testing.T) {
	x := newTeam(t)
	const marker = dir + "/marker"
	m := x.follow(x.as("alice"), "")
	m.await(x, map[string]string{file: "secret"})

	x.list("few")
	x.setACL(file, client.ACL{Read: "few"})
	x.put(file, "hidden")
	x.put(marker, "1")
	m.await(x, map[string]string{marker: "1"})
	x.put(file, "hidden too")
	x.put(file, "shown")
	x.list("few", "alice")
	m.await(x, map[string]string{marker: "1", file: "shown"})
	x.list("few")
	m.await(x, map[string]string{marker: "1"})

	x.list("team")
	x.fails(testenv.Receive(t, m.ended), api.ErrPermission)
	if m.ever["hidden"] || m.ever["hidden too"] {
		t.Fatalf("the follower has seen %v", m.ever)
	}
}

func TestAResumedFollowGainsAndHidesAsALiveOneDoes(t *testing.T) {
	x := newTeam(t)
	x.list("few")
	x.setACL(file, client.ACL{Read: "few"})
	alice := x.as("alice")
	before := must(x.admin.Commit(x.ctx, client.Transaction{})).Revision
	x.put(file, "hidden")
	x.put(dir+"/marker", "1")
	m := x.follow(alice, before)
	testenv.Receive(t, m.updated)
	m.stop()
	_ = testenv.Receive(t, m.ended)
	if want := map[string]string{dir + "/marker": "1"}; !maps.Equal(m.files, want) {
		t.Fatalf("resumed with %v, want %v", m.files, want)
	}
	x.list("few", "alice")
	x.follow(alice, m.revision).await(x, map[string]string{dir + "/marker": "1", file: "hidden"})
}

func TestALostRightEndsSubscriptions(t *testing.T) {
	for name, lose := range map[string]func(x *team){
		"left the ACL":     func(x *team) { x.list("team") },
		"other ACL name":   func(x *team) { x.setACL(dir, client.ACL{Read: api.Admins}) },
		"user was removed": func(x *team) { x.ok(x.admin.Admin().RemoveUser(x.ctx, "alice")) },
	} {
		t.Run(name, func(t *testing.T) {
			x := newTeam(t)
			alice := x.as("alice")
			events := make(chan client.Event, 8)
			h := must(alice.Open(x.ctx, dir, client.OpenOptions{Events: client.AllEvents, OnEvent: func(e client.Event) { events <- e }}))
			m := x.follow(alice, "")
			m.await(x, map[string]string{file: "secret"})
			lose(x)
			x.put(dir+"/later", "unseen")
			if got := testenv.Receive(t, events); got.Kind != client.HandleInvalid {
				t.Fatalf("got the event %v", got)
			}
			x.fails(context.Cause(h.Held()), api.ErrPermission)
			err := testenv.Receive(t, m.ended)
			if kind := api.KindOf(err); kind != api.ErrPermission && kind != api.ErrUnauthenticated || m.ever["unseen"] || len(events) > 0 {
				t.Fatalf("following ended with %v, having seen %v; %d more events", err, m.ever, len(events))
			}
		})
	}
}
