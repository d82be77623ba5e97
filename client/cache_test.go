package client_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/chubbytest"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/core"
	"github.com/chubby/chubby/internal/testenv"
	"github.com/chubby/chubby/internal/testrelay"
)

// It is not parallel, since allocations are counted for the whole process.
func TestHitsMakeNoCallAndNoAllocation(t *testing.T) {
	f := on(t, chubbytest.StartWith(t, 1, func(config *core.Config) { config.CellName = "named" }))
	f.write(file, "contents")
	c, ctx := f.subject(client.Config{Lease: api.MaxLease}), f.ctx
	writable, directory := must(c.Open(ctx, file, forWriting))(t), must(c.Open(ctx, api.Root, client.OpenOptions{}))(t)
	absent := func(err error) bool { return errors.Is(err, api.ErrNotFound) }
	isFile := func(got client.File, err error) bool { return err == nil && got.Contents == "contents" }
	isStat := func(got client.Stat, err error) bool { return err == nil && got.Size == len("contents") }
	isRoot := func(got client.Listing, err error) bool {
		found := false
		for child := range got.All() {
			found = found || child.Name == "file"
		}
		return err == nil && found
	}
	hits := map[string]func() bool{
		"contents":            func() bool { return isFile(c.ReadFile(ctx, file)) },
		"by the cell's name":  func() bool { return isFile(c.ReadFile(ctx, "/ls/named/file")) },
		"metadata":            func() bool { return isStat(c.Stat(ctx, file)) },
		"listing":             func() bool { return isRoot(c.ReadDir(ctx, api.Root)) },
		"absent file":         func() bool { return absent(errOf(c.ReadFile(ctx, api.Root+"/a"))) },
		"absent metadata":     func() bool { return absent(errOf(c.Stat(ctx, api.Root+"/b"))) },
		"absent directory":    func() bool { return absent(errOf(c.ReadDir(ctx, api.Root+"/c"))) },
		"absent at Open":      func() bool { return absent(errOf(c.Open(ctx, api.Root+"/d", client.OpenOptions{}))) },
		"a handle's contents": func() bool { return isFile(writable.GetContentsAndStat(ctx)) },
		"a handle's metadata": func() bool { return isStat(writable.GetStat(ctx)) },
		"a handle's listing":  func() bool { return isRoot(directory.ReadDir(ctx)) },
		"Open, read and Close": func() bool {
			h, err := c.Open(ctx, file, client.OpenOptions{})
			right := err == nil && isFile(h.GetContentsAndStat(ctx))
			h.Close(ctx)
			return right
		},
	}
	for _, hit := range hits {
		hit()
	}
	c.cut()
	for name, hit := range hits {
		// The mean is rounded down, which leaves out what the cell allocates meanwhile.
		allocations := testing.AllocsPerRun(20_000, func() {
			if !hit() {
				t.Fatalf("%s: no right answer without the network", name)
			}
		})
		if allocations != 0 {
			t.Errorf("%s: %v allocations a hit", name, allocations)
		}
	}
}

func TestSequencerChecksComeFromTheCache(t *testing.T) {
	f := start(t)
	c := f.subject(client.Config{Lease: api.MaxLease})
	h := must(f.other.Open(f.ctx, file, forWriting))(t)
	old := must(h.Acquire(f.ctx, client.LockOptions{}))(t)
	check(t, h.Release(f.ctx))
	current := must(h.Acquire(f.ctx, client.LockOptions{}))(t)
	must(c.CheckSequencer(f.ctx, old))(t)
	c.cut()
	equal(t, "the current sequencer's validity", must(c.CheckSequencer(f.ctx, current))(t), true)
	equal(t, "the old one's", must(c.CheckSequencer(f.ctx, old))(t), false)
}

// cached relies on a call with an ended context getting only as far as the cache.
func (s *subject) cached(path string) bool {
	s.f.Helper()
	_, err := s.ReadFile(ended(), path)
	if err != nil {
		refused(s.f, err, api.ErrCanceled, "cancelled")
	}
	return err == nil
}

func TestTheCacheKeepsToItsSize(t *testing.T) {
	const files, size, room = 40, 10_000, 10
	f := start(t)
	contents := strings.Repeat("x", size)
	var all client.Transaction
	for i := range files {
		all.Do = append(all.Do, client.Operation{Path: fmt.Sprint(file, i), Contents: []byte(contents)})
	}
	must(f.other.Commit(f.ctx, all))(t)
	f.write(file, "often read")
	f.write(file+"-huge", strings.Repeat(contents, room+1))

	c := f.subject(client.Config{CacheBytes: room * size, Lease: api.MaxLease})
	must(c.ReadFile(f.ctx, file))(t)
	for _, put := range all.Do {
		equal(t, "the size", len(must(c.ReadFile(f.ctx, put.Path))(t).Contents), size)
		equal(t, "a busy file is still cached", c.cached(file), true)
	}
	equal(t, "the size", len(must(c.ReadFile(f.ctx, file+"-huge"))(t).Contents), (room+1)*size)
	equal(t, "a file over the bound is cached", c.cached(file+"-huge"), false)
	kept := 0
	for _, put := range all.Do {
		if c.cached(put.Path) {
			kept++
		}
	}
	if kept > room || kept < room-2 {
		t.Fatalf("%d files are cached, in room for %d", kept, room)
	}
	// The master still counts the client as a cacher of what it has evicted.
	f.write(all.Do[0].Path, "new")
	equal(t, "an evicted file", must(c.ReadFile(f.ctx, all.Do[0].Path))(t).Contents, "new")
}

func TestWithoutACacheReadsNeedNoSessionAndDelayNoWriter(t *testing.T) {
	f := start(t)
	c := f.subject(client.Config{CacheBytes: client.NoCache, Lease: api.MaxLease})
	must(c.Stat(f.ctx, api.Root))(t)
	f.awaitCount("sessions", 0)

	f.write(file, "old")
	must(must(c.Open(f.ctx, file, client.OpenOptions{}))(t).GetContentsAndStat(f.ctx))(t)
	equal(t, "the file is cached", c.cached(file), false)
	c.cut()
	check(t, testenv.Receive(t, background(func() error { return errOf(f.other.WriteFile(f.ctx, file, nil)) })))
}

func TestAFillThatAnInvalidationOvertakesIsNotKeptOrJoined(t *testing.T) {
	f := start(t)
	old := strings.Repeat("old ", 1000)
	f.write(file, old)
	c, data := f.splitClient()
	must(c.Stat(f.ctx, api.Root))(t)

	data.Blackhole(testrelay.ToClient)
	read := func(into *client.File) <-chan error {
		return background(func() (err error) {
			*into, err = c.ReadFile(f.ctx, file)
			return err
		})
	}
	var early, late client.File
	first := read(&early)
	awaitHeld(t, data, testrelay.ToClient, len(old))
	f.write(file, "new") // It ends once the client has acknowledged, on its other connection.
	second := read(&late)
	data.Heal()
	check(t, errors.Join(testenv.Receive(t, first), testenv.Receive(t, second)))

	equal(t, "the read that began after the write", late.Contents, "new")
	equal(t, "the next read", must(c.ReadFile(f.ctx, file))(t).Contents, "new")
}

func TestARestartedMasterLeavesNothingStale(t *testing.T) {
	f := start(t)
	f.write(file, "old")
	c := f.subject(client.Config{Lease: api.MaxLease})
	must(c.ReadFile(f.ctx, file))(t)
	c.cut()
	f.cell.Restart(0)
	f.cell.Master()
	// The new master does not know what is cached, so it may not write until the client is back.
	if _, err := f.other.WriteFile(f.briefly(), file, []byte("early")); !errors.Is(err, context.DeadlineExceeded) {
		t.Fatalf("a write while the client was away gave %v", err)
	}
	equal(t, "the contents", must(f.other.ReadFile(f.ctx, file))(t).Contents, "old")
	c.network.Heal()
	f.write(file, "new")
	equal(t, "the contents", must(c.ReadFile(f.ctx, file))(t).Contents, "new")
}
