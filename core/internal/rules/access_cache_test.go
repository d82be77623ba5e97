package rules_test

import (
	"maps"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/core/internal/rules"
	"github.com/chubby/chubby/internal/cache"
	"github.com/chubby/chubby/internal/identity"
)

// as makes calls for a principal.
func (c *testCell) as(principal string, calls func()) {
	c.caller = rules.Caller{Own: identity.Credentials{Certificate: principal}}
	defer func() { c.caller = rules.Caller{} }()
	calls()
}

func (c *testCell) newUserFor(principal string) (u *user) {
	c.as(principal, func() { u = c.newUser() })
	return u
}

func TestOnePrincipalsReadGivesAnotherNoRight(t *testing.T) {
	c := newCell(t)
	c.commit(put(api.ACLDir+"/readers", "alice\n")).succeeds()
	c.newUser().openWith(&chubbyv1.OpenRequest{Path: file, Contents: []byte("secret"), Acl: &chubbyv1.ACL{Read: "readers"}})
	alice, bob := c.newUserFor("alice"), c.newUserFor("bob")
	c.as("alice", func() {
		alice.reads(file, "secret", false)
		alice.reads(file, "secret", true)
	})
	c.as("bob", func() {
		for _, header := range []*chubbyv1.Call{nil, bob.header(), alice.header()} {
			c.send(&chubbyv1.GetContentsAndStatRequest{Call: header, Path: file}).fails(api.ErrPermission)
		}
	})
}

// sight is what a read shows: a node's version, or the kind of its error.
type sight struct {
	version uint64
	failure api.Kind
}

func sightOf(o *outcome) (s sight, cacheable bool) {
	if o.err != nil {
		kind := api.KindOf(o.err)
		return sight{failure: kind}, o.refusal(kind).Cacheable
	}
	r := response[*chubbyv1.GetStatResponse](o)
	return sight{version: r.GetStat().GetVersion()}, r.GetCacheable()
}

func TestCachesAndFollowersShowOnlyWhatTheirPrincipalMayRead(t *testing.T) {
	nodes := []string{dir, dir + "/a", dir + "/b"}
	paths, lists := rapid.SampledFrom(nodes), rapid.SampledFrom([]string{"first", "second"})
	rapid.Check(t, func(t *rapid.T) {
		c := newCell(t)
		c.commit(put(api.ACLDir+"/first", "alice"), put(api.ACLDir+"/second", "alice")).succeeds()
		admin, alice := c.newUser(), c.newUserFor("alice")
		admin.openWith(&chubbyv1.OpenRequest{Path: dir, Directory: true, Acl: &chubbyv1.ACL{Read: "first"}})
		key := func(path string) string { return strings.TrimPrefix(path, api.Root) }
		cachedAs := map[string]sight{}

		var follower *rules.Follower
		var revision string
		followed := map[string]uint64{}
		catchUp := func() {
			if follower == nil {
				c.as("alice", func() { follower = c.follow(&chubbyv1.FollowRequest{Path: api.Root, After: revision}) })
			}
			for range 3 { // A change of rights takes a Pull to notice, and another for the snapshot.
				group, ready, err := c.m.Pull(c.clock(), follower)
				if c.settle(); err != nil {
					t.Fatalf("Pull: %v", err)
				}
				if group.Snapshot {
					clear(followed)
				}
				for _, change := range group.Changes {
					if followed[change.GetPath()] = change.GetStat().GetVersion(); change.GetDeleted() {
						delete(followed, change.GetPath())
					}
				}
				if ready {
					revision = group.Revision
				}
			}
			maps.DeleteFunc(followed, func(path string, _ uint64) bool { return !strings.HasPrefix(path, dir) })
		}
		current := func(path string) (s sight) {
			c.as("alice", func() { s, _ = sightOf(c.stat(path)) })
			return s
		}
		read := func(t *rapid.T) {
			path, header := paths.Draw(t, "path"), alice.header()
			header.Cache = alice.view.Epoch() == c.config.Epoch
			fill, _ := alice.cache.Begin(cache.Stat, key(path))
			c.as("alice", func() {
				if s, cacheable := sightOf(c.send(&chubbyv1.GetStatRequest{Call: header, Path: path})); cacheable {
					alice.cache.Finish(fill, "", 0)
					cachedAs[path] = s
				}
			})
			alice.cache.Abandon(fill)
		}
		t.Repeat(map[string]func(*rapid.T){
			"read":       read,
			"read again": read,
			"write": func(t *rapid.T) {
				path := rapid.SampledFrom(nodes[1:]).Draw(t, "path")
				c.commit(rapid.SampledFrom([]*chubbyv1.Operation{put(path, ""), put(path, ""), remove(path)}).Draw(t, "operation"))
			},
			"change an ACL file": func(t *rapid.T) {
				path := api.ACLDir + "/" + lists.Draw(t, "list")
				c.commit(rapid.SampledFrom([]*chubbyv1.Operation{put(path, "alice"), put(path, "everyone"), put(path, "bob"), remove(path)}).Draw(t, "operation"))
			},
			"name another ACL": func(t *rapid.T) {
				o := c.send(&chubbyv1.OpenRequest{Call: admin.numbered(), Path: paths.Draw(t, "path"), ChangeAcl: true})
				if opened, ok := o.response.(*chubbyv1.OpenResponse); ok {
					c.send(&chubbyv1.SetACLRequest{Call: admin.numbered(), Handle: opened.GetHandle(), Acl: &chubbyv1.ACL{Read: lists.Draw(t, "list")}})
				}
			},
			"cut off":   func(*rapid.T) { alice.cutOff = true },
			"reconnect": func(*rapid.T) { alice.reconnect() },
			"pass":      func(*rapid.T) { c.pass(time.Second) },
			"fail over": func(*rapid.T) {
				c.failOver(0)
				follower = nil
			},
			"follow": func(t *rapid.T) {
				catchUp()
				for _, path := range nodes {
					if want := current(path); followed[path] != want.version {
						t.Fatalf("the follower has version %d of %s, and a read shows %v", followed[path], path, want)
					}
				}
			},
			"": func(t *rapid.T) {
				for _, path := range nodes {
					if _, ok := alice.cache.Get(cache.Stat, key(path)); ok && alice.view.Trusted(c.now) && cachedAs[path] != current(path) {
						t.Fatalf("the cache shows %s as %v, and a read as %v", path, cachedAs[path], current(path))
					}
				}
			},
		})
	})
}
