package mirror

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/chubbytest"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/core"
	"github.com/chubby/chubby/internal/testenv"
	"github.com/chubby/chubby/internal/testrelay"
)

const (
	from = "/ls/global/master"
	to   = "/ls/local/master"
)

// site is a cell, with a client of its admin that caches nothing.
type site struct {
	*client.Client
	t    *testing.T
	cell *chubbytest.Cell
}

func newSite(t *testing.T, name string) site {
	cell := chubbytest.StartWith(t, 1, func(c *core.Config) { c.CellName = name })
	return site{cell.ClientWith(t, client.Config{CacheBytes: client.NoCache}), t, cell}
}

// twoSites returns a source that has the directory from, and a target.
func twoSites(t *testing.T) (source, target site) {
	t.Parallel()
	source, target = newSite(t, "global"), newSite(t, "east")
	must(t, source.MkdirAll(t.Context(), from))
	return source, target
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (s site) commit(operations ...client.Operation) client.Revision {
	s.t.Helper()
	done, err := s.Commit(s.t.Context(), client.Transaction{Parents: true, Do: operations})
	must(s.t, err)
	return done.Revision
}

func (s site) put(path, contents string) client.Revision {
	s.t.Helper()
	return s.commit(client.Operation{Path: path, Contents: []byte(contents)})
}

func (s site) remove(paths ...string) {
	s.t.Helper()
	for _, path := range paths {
		must(s.t, s.Remove(s.t.Context(), path))
	}
}

func (s site) stat(path string) client.Stat {
	s.t.Helper()
	stat, err := s.Stat(s.t.Context(), path)
	must(s.t, err)
	return stat
}

func (s site) setReaders(path, readers string) {
	s.t.Helper()
	h, err := s.Open(s.t.Context(), path, client.OpenOptions{ChangeACL: true})
	must(s.t, err)
	defer h.Close(s.t.Context())
	_, err = h.SetACL(s.t.Context(), client.ACL{Read: readers})
	must(s.t, err)
}

func (s site) addUser(name string) (token string) {
	s.t.Helper()
	token, err := s.Admin().AddUser(s.t.Context(), name)
	must(s.t, err)
	return token
}

const absent = "(absent)"

func (s site) read(path string) string {
	s.t.Helper()
	file, err := s.ReadFile(s.t.Context(), path)
	switch api.KindOf(err) {
	case api.ErrNotFound:
		return absent
	case api.ErrWrongType:
		return "(a directory)"
	}
	must(s.t, err)
	return file.Contents
}

func (s site) has(path, want string) {
	s.t.Helper()
	if got := s.read(path); got != want {
		s.t.Fatalf("%s is %q, and should be %q", path, got, want)
	}
}

func (s site) await(path, want string) {
	s.t.Helper()
	testenv.Eventually(s.t, func() error {
		if got := s.read(path); got != want {
			return fmt.Errorf("%s is %q, and should be %q", path, got, want)
		}
		return nil
	})
}

// tree describes all that a mirror carries over, for each node of a subtree.
func (s site) tree(root string) map[string]string {
	s.t.Helper()
	nodes, whole := map[string]string{}, errors.New("the snapshot is whole")
	err := s.Follow(s.t.Context(), root, client.FollowOptions{}, func(u client.Update) error {
		if u.Reset {
			clear(nodes)
		}
		for _, c := range u.Changes {
			nodes[strings.TrimPrefix(c.Path, root)] = fmt.Sprintf("%.20q %x directory=%t %v ephemeral=%t held=%t %d",
				c.Contents, c.Stat.Checksum, c.Stat.Directory, c.Stat.ACL, c.Stat.Ephemeral, c.Stat.ContentsHeld, max(c.Stat.Expires.Unix(), 0))
		}
		if u.More {
			return nil
		}
		return whole
	})
	if !errors.Is(err, whole) {
		s.t.Fatal(err)
	}
	return nodes
}

func (s site) awaitCopyOf(source site) {
	s.t.Helper()
	testenv.Eventually(s.t, func() error {
		if got, want := s.tree(to), source.tree(from); !maps.Equal(got, want) {
			return fmt.Errorf("the copy is\n%q, and the original\n%q", got, want)
		}
		return nil
	})
}

// setup is what a test may change about a mirror before it starts.
type setup struct {
	Config
	source, target client.Config
}

// running is a mirror whose links to both cells go through relays.
type running struct {
	*Mirror
	t                  *testing.T
	toSource, toTarget *testrelay.Relay
	stop               func()
}

func start(source, target site, adjust ...func(*setup)) running {
	t := target.t
	r := running{t: t, toSource: testrelay.Listen(t), toTarget: testrelay.Listen(t)}
	s := setup{
		Config{From: from, To: to, Logger: slog.New(slog.NewTextHandler(t.Output(), nil))},
		client.Config{CacheBytes: client.NoCache, Dial: r.toSource.Dial},
		client.Config{CacheBytes: client.NoCache, Dial: r.toTarget.Dial},
	}
	for _, f := range adjust {
		f(&s)
	}
	s.Source, s.Target = source.cell.ClientWith(t, s.source), target.cell.ClientWith(t, s.target)
	var err error
	r.Mirror, err = New(s.Config)
	must(t, err)
	ctx, cancel := context.WithCancel(t.Context())
	var serving sync.WaitGroup
	serving.Go(func() {
		if err := r.Serve(ctx); err != nil {
			t.Error(err)
		}
	})
	r.stop = func() {
		cancel()
		serving.Wait()
	}
	t.Cleanup(r.stop)
	return r
}

func paths(from, to string) func(*setup) { return func(s *setup) { s.From, s.To = from, to } }

func (r running) awaitReady() running {
	r.t.Helper()
	testenv.Eventually(r.t, r.Ready)
	return r
}

func (r running) awaitTrouble(text string) {
	r.t.Helper()
	testenv.Eventually(r.t, func() error {
		if err := r.Ready(); err == nil || !strings.Contains(err.Error(), text) {
			return fmt.Errorf("the trouble should be %q, and is: %w", text, err)
		}
		return nil
	})
}

func (r running) awaitLag(ok func(time.Duration) bool) {
	r.t.Helper()
	testenv.Eventually(r.t, func() error {
		if state := r.State(); !state.GetWorking() || !ok(time.Duration(state.GetLagMs())*time.Millisecond) {
			return fmt.Errorf("the state is %v", state)
		}
		return nil
	})
}

// cut takes the source away, in a way that the mirror notices at once.
func (r running) cut() {
	r.t.Helper()
	r.toSource.Blackhole(testrelay.Both)
	r.toSource.Drop()
	r.awaitTrouble(errNoSource.Error())
}

func (r running) heal() {
	r.toSource.Heal()
	r.toSource.Drop()
}
