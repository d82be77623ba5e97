package behaviour

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/testenv"
)

var cacheCases = []testCase{
	deadCacherDelaysAWriteForItsLease,
	cacherCannotStallAWriterByRenewing,
	writeWaitsForTheAcknowledgement,
	everyChangeReachesEveryCache,
	racingReadsAreNeverStale,
}

func deadCacherDelaysAWriteForItsLease(e *env) {
	m, u := e.mortal(), e.user()
	u.write("cached", "old")
	m.open("alive", ephemeral)
	m.read("cached")
	m.vanish()
	must(u.WriteFile(e.ctx, e.path("cached"), []byte("new")))(e)
	e.check(!e.cell.exists("alive"), "the write ended while a session that cached the old contents was alive")

	ctx, cancel := context.WithTimeout(e.ctx, 100*time.Millisecond)
	defer cancel()
	e.refused(errOf(m.ReadFile(ctx, e.path("cached"))), api.ErrUnavailable, "jeopardy")
	m.network.Heal()
	equal(e, "the contents after the cut", m.read("cached"), "new")
}

func cacherCannotStallAWriterByRenewing(e *env) {
	e.cell.write("f", "old")
	s := e.rawSession(shortLease)
	s.cache("f")
	writing := start(func() (client.Stat, error) { return e.cell.WriteFile(e.ctx, e.path("f"), []byte("new")) })
	testenv.Eventually(e, func() error {
		if s.renew(0); !writing.done() {
			return errors.New("the write waits")
		}
		return nil
	})
	must(writing.wait(e))(e)
}

func writeWaitsForTheAcknowledgement(e *env) {
	u := e.user()
	u.write("f", "old")
	s := e.rawSession(api.MaxLease)
	s.cache("f")
	writing := start(func() (client.Stat, error) { return u.WriteFile(e.ctx, e.path("f"), []byte("new")) })
	notice := s.nextNotice()
	equal(e, "the path to drop", notice.GetInvalidateNode(), e.path("f"))

	u.write("sibling", "is not held up")
	// A fill that comes now must not be kept, or the write would never get its turn.
	again := s.readForCache("f")
	e.check(string(again.GetContents()) == "old" && !again.GetCacheable(), "during the write a reader got %v", again)
	reader := e.user()
	equal(e, "the contents during the write", reader.read("f"), "old")
	e.check(!writing.done(), "the write ended before the acknowledgement")

	s.renew(notice.GetNumber())
	must(writing.wait(e))(e)
	equal(e, "the contents after the write", reader.read("f"), "new")
}

// view is all that a client can cache about a node and its directory.
func view(u *user, name string) string {
	e := u.e
	describe := func(value any, err error) string { return fmt.Sprintf("%+v %s\n", value, api.KindOf(err)) }
	h, err := u.Open(e.ctx, e.path(name), client.OpenOptions{})
	if err == nil {
		defer h.Close(e.ctx)
	}
	return describe(u.Stat(e.ctx, e.path(name))) + describe(u.ReadFile(e.ctx, e.path(name))) +
		describe(u.ReadDir(e.ctx, e.path(name))) + describe(u.ReadDir(e.ctx, e.dir)) +
		describe(nil, err) + describe(h.GetStat(e.ctx))
}

func everyChangeReachesEveryCache(e *env) {
	writer, reader := e.user(), e.user()
	var h client.Handle
	changes := []struct {
		name string
		make func()
	}{
		{"nothing", func() {}},
		{"creation by Commit", func() { writer.write("n", "1") }},
		{"a write by Commit", func() { writer.write("n", "2") }},
		{"deletion by Commit", func() { writer.remove("n") }},
		{"creation by Open", func() {
			h = writer.open("n", client.OpenOptions{Write: true, ChangeACL: true, Create: client.MustCreate})
		}},
		{"SetContents", func() { must(h.SetContents(e.ctx, []byte("3")))(e) }},
		{"SetACL", func() { must(h.SetACL(e.ctx, client.ACL{Change: "admins"}))(e) }},
		{"Acquire", func() { must(h.Acquire(e.ctx, exclusive))(e) }},
		{"Release", func() { e.ok(h.ReleaseWithContents(e.ctx, []byte("4"))) }},
		{"TryAcquire", func() { must(h.TryAcquire(e.ctx, shared))(e) }},
		{"Delete", func() { e.ok(h.Delete(e.ctx)) }},
		{"Mkdir", func() { writer.mkdir("n") }},
		{"a new child", func() { writer.write("n/child", "") }},
		{"a child's change", func() { writer.write("n/child", "5") }},
		{"a child's deletion", func() { writer.remove("n/child") }},
		{"a directory's deletion", func() { writer.remove("n") }},
		{"an ephemeral file", func() { h = writer.open("n", ephemeral) }},
		{"its last Close", func() { h.Close(e.ctx) }},
	}
	var last string
	for _, change := range changes {
		change.make()
		truth := view(e.cell, "n")
		e.check(truth != last, "%s made no difference", change.name)
		equal(e, "another's view after "+change.name, view(reader, "n"), truth)
		equal(e, "the writer's view after "+change.name, view(writer, "n"), truth)
		last = truth
	}
}

// Readers miss after each write, so their fills keep crossing the next invalidation.
func racingReadsAreNeverStale(e *env) {
	const writes, readers = 60, 4
	e.cell.write("f", "0")
	users := []*user{e.user(), e.user()}
	var acknowledged atomic.Int64
	ctx, stop := context.WithCancel(e.ctx)
	defer stop()
	e.ok(together(readers+1, func(i int) error {
		if i == readers {
			defer stop()
			for n := int64(1); n <= writes; n++ {
				if _, err := e.cell.WriteFile(e.ctx, e.path("f"), strconv.AppendInt(nil, n, 10)); err != nil {
					return err
				}
				acknowledged.Store(n)
			}
			return nil
		}
		for seen := int64(0); ctx.Err() == nil; time.Sleep(100 * time.Microsecond) {
			least := max(seen, acknowledged.Load())
			file, err := users[i%len(users)].ReadFile(e.ctx, e.path("f"))
			if seen, _ = strconv.ParseInt(file.Contents, 10, 64); err != nil || seen < least {
				return errors.Join(err, fmt.Errorf("read %q after write %d had been seen", file.Contents, least))
			}
		}
		return nil
	}))
}
