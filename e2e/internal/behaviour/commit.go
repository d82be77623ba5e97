package behaviour

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/testrelay"
)

var commitCases = []testCase{
	commitAppliesEveryOperation,
	conditionsGuardACommit,
	oneBadOperationStopsAll,
	commitIsSeenWholeThroughCaches,
	commitLimits,
	droppedConnectionsRepeatNoWrite,
}

var expiryCases = []testCase{
	fileGoesAtItsExpiry,
	expiryIsKeptClearedOrReplaced,
	expiryEndsAHold,
}

func commitAppliesEveryOperation(e *env) {
	u := e.user()
	u.commit(e.put("replaced", "old"), e.put("removed", "old"))
	result := u.commit(e.put("replaced", "new"), e.put("added", "new"),
		client.Operation{Action: client.MakeDirectory, Path: e.path("d")}, client.Operation{Action: client.Remove, Path: e.path("removed")})
	equal(e, "the listing", u.list(""), []string{"added", "d", "replaced"})
	equal(e, "the results", len(result.Stats), 4)
	equal(e, "the metadata", result.Stats[:3], []client.Stat{u.stat("replaced"), u.stat("added"), u.stat("d")})
	equal(e, "the contents", u.read("replaced"), "new")
}

func conditionsGuardACommit(e *env) {
	u := e.user()
	f, missing, stat := e.path("f"), e.path("missing"), u.write("f", "kept")
	holding := []client.Condition{
		{Path: f},
		{Path: missing, Absent: true},
		{Path: f, Instance: stat.Instance, ContentGeneration: stat.ContentGeneration, Version: stat.Version},
	}
	attempt := func(more ...client.Condition) error {
		return errOf(u.Commit(e.ctx, client.Transaction{If: append(holding, more...), Do: []client.Operation{e.put("g", "written")}}))
	}
	verify := e.unchanged()
	for cause, failing := range map[string]client.Condition{
		"already exists":     {Path: f, Absent: true},
		"does not exist":     {Path: missing},
		"instance":           {Path: f, Instance: stat.Instance + 1},
		"content generation": {Path: f, Instance: stat.Instance, ContentGeneration: 2},
		"version":            {Path: f, Version: stat.Version + 1},
	} {
		e.refused(attempt(failing), api.ErrConditionFailed, cause)
	}
	verify()
	e.ok(attempt())
	equal(e, "the contents", u.read("g"), "written")
}

func oneBadOperationStopsAll(e *env) {
	u := e.user()
	u.mkdir("d/child")
	u.commit(e.put("replaced", "old"), e.put("removed", "old"))
	good := []client.Operation{e.put("added", "new"), e.put("replaced", "new"), {Action: client.Remove, Path: e.path("removed")}}
	defer e.unchanged()()
	for _, bad := range []struct {
		operation client.Operation
		kind      api.Kind
		cause     string
	}{
		{client.Operation{Action: client.Remove, Path: e.path("missing")}, api.ErrNotFound, "does not exist"},
		{client.Operation{Action: client.Remove, Path: e.path("d")}, api.ErrNotEmpty, "not empty"},
		{client.Operation{Action: client.MakeDirectory, Path: e.path("d")}, api.ErrExists, "already exists"},
		{client.Operation{Action: 9, Path: e.path("f")}, api.ErrInvalid, "unknown action"},
		{e.put("d", ""), api.ErrWrongType, "is a directory"},
		{e.put("added", "twice"), api.ErrInvalid, "two operations"},
		{e.put("d/f", ""), api.ErrInvalid, "different directories"},
		{client.Operation{Path: e.path("f"), TTL: -time.Second}, api.ErrInvalid, "time to live"},
		{client.Operation{Path: e.path("f"), TTL: api.MaxTTL + time.Hour}, api.ErrInvalid, "100 years"},
		{client.Operation{Path: e.path("f"), Expires: time.Unix(-1, 0)}, api.ErrInvalid, "1970"},
		{client.Operation{Path: e.path("f"), TTL: time.Hour, KeepExpiry: true}, api.ErrInvalid, "more than one"},
	} {
		e.refused(errOf(u.Commit(e.ctx, client.Transaction{Do: append(good, bad.operation)})), bad.kind, bad.cause)
	}
}

// Whichever file is read second, it is never behind the first.
func commitIsSeenWholeThroughCaches(e *env) {
	const commits = 30
	reader := e.user()
	e.cell.commit(e.put("a", "00"), e.put("b", "00"))
	writing := start(func() (last client.Committed, err error) {
		for i := 1; i <= commits && err == nil; i++ {
			value := fmt.Sprintf("%02d", i)
			last, err = e.cell.Commit(e.ctx, client.Transaction{Do: []client.Operation{e.put("a", value), e.put("b", value)}})
		}
		return last, err
	})
	for last := ""; !writing.done(); time.Sleep(100 * time.Microsecond) {
		for _, name := range []string{"a", "b"} {
			value := reader.read(name)
			e.check(value >= last, "%s is %s, and the other was %s already", name, value, last)
			last = value
		}
	}
	must(writing.wait(e))(e)
}

func commitLimits(e *env) {
	puts := func(n, size int) (t client.Transaction) {
		contents := strings.Repeat("x", size)
		for i := range n {
			t.Do = append(t.Do, e.put(strconv.Itoa(i), contents))
		}
		return t
	}
	verify := e.unchanged()
	e.refused(errOf(e.cell.Commit(e.ctx, puts(api.MaxCommitItems+1, 0))), api.ErrTooLarge, "at most 1024")
	e.refused(errOf(e.cell.Commit(e.ctx, puts(4, api.MaxFileSize))), api.ErrTooLarge, "1 MiB")
	e.refused(errOf(e.cell.Commit(e.ctx, puts(20, api.MaxFileSize))), api.ErrTooLarge, "")
	verify()
	equal(e, "the results of the longest commit", len(must(e.cell.Commit(e.ctx, puts(api.MaxCommitItems, 0)))(e).Stats), api.MaxCommitItems)
}

func droppedConnectionsRepeatNoWrite(e *env) {
	u, network := e.userBehindRelay()
	u.write("f", "0")
	for i := 1; i <= 3; i++ {
		written := e.follow(e.cell, "f", client.FollowOptions{})
		written.next()
		network.Blackhole(testrelay.ToClient)
		writing := start(func() (client.Stat, error) { return u.WriteFile(e.ctx, e.path("f"), []byte(strconv.Itoa(i))) })
		written.expect(fmt.Sprint("wrote f ", i))
		network.Drop() // The answer is lost, so the library sends the call again.
		network.Heal()
		equal(e, "the generation that the writer is told", must(writing.wait(e))(e).ContentGeneration, uint64(i+1))
		equal(e, "the generation", e.cell.stat("f").ContentGeneration, uint64(i+1))
	}
}

func fileGoesAtItsExpiry(e *env) {
	const ttl = 300 * time.Millisecond
	u := e.user()
	s := u.subscribe("", client.ChildRemoved, client.OpenOptions{})
	for _, byDate := range []bool{false, true} {
		due := time.Now().Add(ttl)
		put := client.Operation{Path: e.path("f"), TTL: ttl}
		if byDate {
			put.TTL, put.Expires = 0, due
		}
		expires := u.commit(put).Stats[0].Expires
		e.check(!expires.Before(due), "the file expires at %v, before %v", expires, due)
		u.exists("f") // It is cached, if it is still there.
		s.expect(client.ChildRemoved, "f")
		e.check(!time.Now().Before(due), "the file went %v early", time.Until(due))
		e.check(!u.exists("f"), "the file is read after its expiry")
	}
	u.commit(client.Operation{Path: e.path("past"), Expires: time.Unix(1, 0)})
	s.expect(client.ChildRemoved, "past")
}

func expiryIsKeptClearedOrReplaced(e *env) {
	u := e.user()
	expires := u.commit(client.Operation{Path: e.path("f"), TTL: time.Hour}).Stats[0].Expires
	equal(e, "the expiry after KeepExpiry", u.commit(client.Operation{Path: e.path("f"), KeepExpiry: true}).Stats[0].Expires, expires)
	equal(e, "the expiry after SetContents", must(u.open("f", forWriting).SetContents(e.ctx, nil))(e).Expires, expires)
	equal(e, "the expiry after a plain write", u.write("f", "").Expires, time.Time{})

	// Expiries that were called off must not fire. The last file shows that their time has passed.
	soon := func(name string) client.Operation { return client.Operation{Path: e.path(name), TTL: time.Second} }
	u.commit(soon("cleared"), soon("extended"), soon("recreated"), soon("witness"))
	u.commit(e.put("cleared", ""), client.Operation{Path: e.path("extended"), TTL: time.Hour})
	_ = u.Remove(e.ctx, e.path("recreated")) // On a slow machine it has gone already.
	u.write("recreated", "")
	e.awaitGone("witness")
	equal(e, "what is left", u.list(""), []string{"cleared", "extended", "f", "recreated"})
}

func expiryEndsAHold(e *env) {
	u := e.user()
	s := u.subscribe("f", client.HandleInvalid, forWriting)
	sequencer := must(s.Acquire(e.ctx, exclusive))(e)
	e.check(u.valid(sequencer), "a new sequencer is not valid")
	u.commit(client.Operation{Path: e.path("f"), TTL: time.Millisecond})
	s.expect(client.HandleInvalid, "")
	e.check(!u.valid(sequencer), "the sequencer outlived its file")
}
