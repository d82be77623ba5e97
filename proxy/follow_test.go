package proxy

import (
	"context"
	"sync"
	"testing"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/testenv"
	"github.com/chubby/chubby/internal/testrelay"
)

// follow returns what is written to a file, from the given revision on.
func (x *site) follow(c *client.Client, name string, options client.FollowOptions) <-chan string {
	seen := make(chan string, 100)
	ctx, cancel := context.WithCancel(x.ctx)
	var following sync.WaitGroup
	x.Cleanup(following.Wait)
	x.Cleanup(cancel)
	following.Go(func() {
		err := c.Follow(ctx, path(name), options, func(update client.Update) error {
			for _, change := range update.Changes {
				seen <- change.Contents
			}
			return nil
		})
		seen <- string(api.KindOf(err))
	})
	return seen
}

func (x *site) sees(seen <-chan string, want ...string) {
	x.Helper()
	for _, next := range want {
		if got := testenv.Receive(x, seen); got != next {
			x.Fatalf("the follower got %q, want %q", got, next)
		}
	}
}

func TestFollowersShareOneStreamAndStartUpToDate(t *testing.T) {
	x := newSite(t)
	w := x.wires()
	p := x.proxy(Config{Dial: w.dial})
	c := x.client(p, client.Config{})
	first := must(x.direct.Commit(x.ctx, client.Transaction{Do: []client.Operation{{Path: path("f"), Contents: []byte("1")}}}))
	x.write("f", "2")
	early := x.follow(c, "f", client.FollowOptions{})
	x.sees(early, "2")

	// The proxy's copy is behind when the next follower comes.
	w.data.Blackhole(testrelay.ToClient)
	x.write("f", "3")
	late := x.follow(c, "f", client.FollowOptions{})
	x.await("it has come", func() bool { return p.feeds.followers.Load() == 2 })
	w.data.Heal()
	x.sees(late, "3")
	// And this one resumes from before the copy was made.
	resumed := x.follow(c, "f", client.FollowOptions{After: first.Revision})
	x.sees(resumed, "2", "3")
	x.write("f", "4")
	x.sees(early, "3", "4")
	x.sees(late, "4")
	x.sees(resumed, "4")
	p.feeds.mu.Lock()
	defer p.feeds.mu.Unlock()
	if len(p.feeds.byKey) != 1 {
		t.Errorf("there are %d streams upstream", len(p.feeds.byKey))
	}
}

func TestAFollowerSeesOnlyWhatItMayRead(t *testing.T) {
	x := newSite(t)
	aliceToken, bobToken := x.team()
	p := x.proxy(Config{})
	alice := x.follow(x.client(p, client.Config{Token: aliceToken}), "d/secret", client.FollowOptions{})
	x.sees(alice, "plans")
	x.sees(x.follow(x.client(p, client.Config{Token: bobToken}), "d/secret", client.FollowOptions{}), string(api.ErrPermission))
	x.write("acl/team", "admin\n")
	x.write("d/secret", "later plans")
	x.sees(alice, string(api.ErrPermission))
}
