package core_test

import (
	"bytes"
	"context"
	"errors"
	"strings"
	"sync"
	"testing"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/chubbytest"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/core"
	"github.com/chubby/chubby/internal/testenv"
)

const (
	dir  = api.Root + "/team"
	file = dir + "/file"
)

// team is a cell with a directory and a file that only the ACL "team" may use. It starts as admin and alice.
type team struct {
	*testing.T
	ctx    context.Context
	cell   *chubbytest.Cell
	admin  *client.Client
	tokens map[string]string
}

func newTeam(t *testing.T, adjust ...func(*core.Config)) *team {
	t.Helper()
	t.Parallel()
	ctx, cancel := context.WithTimeout(t.Context(), 2*testenv.Patience)
	t.Cleanup(cancel)
	cell := chubbytest.StartWith(t, 1, func(config *core.Config) {
		for _, each := range adjust {
			each(config)
		}
	})
	x := &team{T: t, ctx: ctx, cell: cell, admin: cell.Client(t), tokens: map[string]string{}}
	for _, name := range []string{"alice", "bob"} {
		x.tokens[name] = must(x.admin.Admin().AddUser(ctx, name))
	}
	x.list("team", "alice")
	x.ok(x.admin.Mkdir(ctx, dir))
	x.setACL(dir, client.ACL{Read: "team", Write: "team", Change: "team"})
	x.put(file, "secret")
	return x
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func errOf[T any](_ T, err error) error { return err }

func (x *team) ok(err error) {
	x.Helper()
	if err != nil {
		x.Fatal(err)
	}
}

// fails requires an error of a kind, with all the given words.
func (x *team) fails(err error, kind api.Kind, words ...string) {
	x.Helper()
	if !errors.Is(err, kind) {
		x.Fatalf("got %v, want an error of kind %q", err, kind)
	}
	for _, word := range words {
		if !strings.Contains(err.Error(), word) {
			x.Fatalf("%q does not say %q", err, word)
		}
	}
}

func (x *team) as(name string) *client.Client {
	return x.cell.ClientWith(x.T, client.Config{Token: x.tokens[name], Lease: 2 * api.MinLease})
}

func (x *team) put(path, contents string) {
	x.Helper()
	x.ok(errOf(x.admin.WriteFile(x.ctx, path, []byte(contents))))
}

// list makes an ACL of admin and these principals.
func (x *team) list(name string, principals ...string) {
	x.Helper()
	x.put(api.ACLDir+"/"+name, strings.Join(append(principals, api.Admin), "\n"))
}

func (x *team) setACL(path string, acl client.ACL) {
	x.Helper()
	h := must(x.admin.Open(x.ctx, path, client.OpenOptions{ChangeACL: true}))
	defer h.Close(x.ctx)
	x.ok(errOf(h.SetACL(x.ctx, acl)))
}

// requireCached runs read until it costs the master nothing.
func (x *team) requireCached(read func()) {
	x.Helper()
	testenv.Eventually(x.T, func() error {
		before := must(x.admin.Status(x.ctx)).GetReads()
		if read(); must(x.admin.Status(x.ctx)).GetReads() != before {
			return errors.New("the read is not cached")
		}
		return nil
	})
}

// buffer is a log that a test reads while it is written.
type buffer struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (b *buffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *buffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}
