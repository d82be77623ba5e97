package behaviour

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/testenv"
)

var followCases = []testCase{
	snapshotThenChangesInOrder,
	followedPathNeedNotExist,
	largeSnapshotIsWhole,
	commitIsNeverSplit,
	followResumesAfterARevision,
	unknownRevisionGivesASnapshot,
	droppedConnectionsLoseNoChange,
	writersWaitBrieflyForATimelyFollower,
}

// follower runs a Follow until the case ends.
type follower struct {
	e       *env
	updates chan client.Update
	unread  []client.Change
}

func (e *env) follow(u *user, name string, options client.FollowOptions) *follower {
	f := &follower{e: e, updates: make(chan client.Update, 1000)}
	ctx, cancel := context.WithCancel(e.ctx)
	following := start(func() (struct{}, error) {
		return struct{}{}, u.Follow(ctx, e.path(name), options, func(update client.Update) error {
			f.updates <- update
			return nil
		})
	})
	e.Cleanup(func() {
		cancel()
		e.refused(errOf(following.wait(e)), api.ErrCanceled, "ended")
	})
	return f
}

func (f *follower) update() client.Update {
	f.e.Helper()
	return testenv.Receive(f.e, f.updates)
}

func (f *follower) next() client.Change {
	f.e.Helper()
	for len(f.unread) == 0 {
		f.unread = f.update().Changes
	}
	change := f.unread[0]
	f.unread = f.unread[1:]
	return change
}

// expect checks the very next changes.
func (f *follower) expect(changes ...string) {
	f.e.Helper()
	for _, want := range changes {
		equal(f.e, "the next change", f.e.describe(f.next()), want)
	}
}

func (e *env) describe(change client.Change) string {
	verb := "touched"
	switch {
	case change.Created:
		verb = "created"
	case change.Deleted:
		verb = "deleted"
	case change.Written:
		verb = "wrote"
	}
	return strings.TrimSpace(verb + " " + strings.TrimPrefix(change.Path, e.dir+"/") + " " + change.Contents)
}

func snapshotThenChangesInOrder(e *env) {
	u := e.user()
	u.mkdir("d/sub")
	u.write("d/sub/f", "old")
	u.write("d/sub/f", "current")
	u.write("d/a", "1")
	f := e.follow(u, "d", client.FollowOptions{})
	snapshot := f.update()
	e.check(snapshot.Reset && !snapshot.More && snapshot.Revision != "", "the first update is %+v", snapshot)
	f.unread = snapshot.Changes
	f.expect("created d", "created d/a 1", "created d/sub", "created d/sub/f current")

	u.write("d-sibling", "outside")
	written := u.write("d/a", "2")
	u.lock("d/a", exclusive)
	equal(e, "a write", f.next(), client.Change{Path: e.path("d/a"), File: client.File{Contents: "2", Stat: written}, Written: true})
	if e.target.Partitions > 1 { // They keep order only within a directory.
		f.expect("touched d/a 2")
	}
	u.remove("d/sub/f")
	u.write("d/sub/f", "again")
	if e.target.Partitions <= 1 {
		f.expect("touched d/a 2")
	}
	f.expect("deleted d/sub/f", "created d/sub/f again")
}

func followedPathNeedNotExist(e *env) {
	u := e.user()
	f := e.follow(u, "a/b", client.FollowOptions{})
	snapshot := f.update()
	e.check(snapshot.Reset && len(snapshot.Changes) == 0, "the first update is %+v", snapshot)
	u.mkdir("a/b")
	u.remove("a/b")
	u.write("a/b", "now a file")
	f.expect("created a/b", "deleted a/b", "created a/b now a file")
}

func largeSnapshotIsWhole(e *env) {
	const files = api.MaxMessageSize/api.MaxFileSize + 1
	contents := strings.Repeat("x", api.MaxFileSize)
	for i := range files {
		e.cell.write(strconv.Itoa(i), contents)
	}
	f := e.follow(e.cell, "", client.FollowOptions{})
	size := 0
	for first, more := true, true; more; first = false {
		update := f.update()
		more = update.More
		e.check(update.Reset == first && (update.Revision == "") == more, "Reset %v, More %v, Revision %q", update.Reset, more, update.Revision)
		for _, change := range update.Changes {
			size += len(change.Contents)
		}
	}
	equal(e, "the bytes in the snapshot", size, files*api.MaxFileSize)
}

func commitIsNeverSplit(e *env) {
	const commits = 20
	f := e.follow(e.user(), "", client.FollowOptions{})
	serial := f.update().Serial
	e.ok(together(commits, func(i int) error {
		value := strconv.Itoa(i)
		return errOf(e.cell.Commit(e.ctx, client.Transaction{Do: []client.Operation{e.put("a", value), e.put("b", value), e.put("c", value)}}))
	}))
	state := map[string]string{}
	for seen := 0; seen < 3*commits; {
		update := f.update()
		for _, change := range update.Changes {
			state[change.Path] = change.Contents
			seen++
		}
		e.check(state[e.path("a")] == state[e.path("b")] && state[e.path("b")] == state[e.path("c")], "an update ended at %v", state)
		e.check(update.Serial > serial, "serial %d follows %d", update.Serial, serial)
		serial = update.Serial
	}
	equal(e, "a new follower's serial", e.follow(e.cell, "", client.FollowOptions{}).update().Serial, serial)
}

func followResumesAfterARevision(e *env) {
	u := e.user()
	committed := u.commit(e.put("f", "1"))
	snapshot := e.follow(u, "", client.FollowOptions{}).update()
	u.write("f", "2")
	u.remove("f")
	e.follow(e.cell, "", client.FollowOptions{After: snapshot.Revision}).expect("wrote f 2", "deleted f")
	resumed := e.follow(e.cell, "", client.FollowOptions{After: committed.Revision})
	if e.target.Partitions > 1 { // A commit knows only where its own partition stands.
		e.check(resumed.update().Reset, "a commit's revision gave no snapshot")
		return
	}
	resumed.expect("wrote f 2", "deleted f")
	f := e.follow(u, "", client.FollowOptions{After: u.commit(e.put("f", "3")).Revision})
	u.write("f", "4")
	f.expect("wrote f 4")
}

func unknownRevisionGivesASnapshot(e *env) {
	revision := e.cell.commit(e.put("f", "1")).Revision
	for _, unknown := range []client.Revision{"rubbish", "x" + revision, revision + "999999", "\xff", client.Revision(strings.Repeat("9", api.MaxMessageSize))} {
		update := e.follow(e.cell, "f", client.FollowOptions{After: unknown}).update()
		e.check(update.Reset && len(update.Changes) == 1, "after %.30q came %+v", unknown, update)
	}
}

func droppedConnectionsLoseNoChange(e *env) {
	const writes = 30
	u, network := e.userBehindRelay()
	e.cell.write("f", "start")
	f := e.follow(u, "f", client.FollowOptions{})
	f.expect("created f start")
	for i := range writes {
		if i%5 == 0 {
			network.Drop()
		}
		e.cell.write("f", strconv.Itoa(i))
	}
	for i := range writes {
		f.expect(fmt.Sprint("wrote f ", i))
	}
}

func writersWaitBrieflyForATimelyFollower(e *env) {
	const writes = 20
	errDone := errors.New("seen enough")
	loaded, unstick := make(chan struct{}), make(chan struct{})
	var applied atomic.Int32
	u := e.user()
	following := start(func() (struct{}, error) {
		return struct{}{}, u.Follow(e.ctx, e.dir, client.FollowOptions{Timely: true}, func(update client.Update) error {
			if update.Reset {
				close(loaded)
				return nil
			}
			select {
			case <-unstick:
			case <-e.ctx.Done():
			}
			if applied.Add(int32(len(update.Changes))) == writes {
				return errDone
			}
			return nil
		})
	})
	testenv.Receive(e, loaded)
	began := time.Now()
	e.cell.write("f", "first")
	e.check(time.Since(began) > 50*time.Millisecond, "a write that the follower has not applied took only %v", time.Since(began))
	for i := range writes - 1 {
		e.cell.write("f", strconv.Itoa(i))
	}
	close(unstick)
	equal(e, "Follow's result", errOf(following.wait(e)), errDone)
}
