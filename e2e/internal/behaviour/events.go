package behaviour

import (
	"fmt"
	"strconv"

	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/testenv"
)

// The event for a change of master needs a fail-over, which the suite cannot cause.
var eventCases = []testCase{
	fileEvents,
	childEvents,
	onlyConflictingRequestsAreReported,
	newHolderIsToldOfThoseWaiting,
	onlySubscribedEventsArrive,
	changeIsVisibleByItsEvent,
	droppedConnectionsLoseNoEvent,
}

func fileEvents(e *env) {
	writer := e.user().open("f", forWriting)
	s := e.user().subscribe("f", client.AllEvents, client.OpenOptions{})
	must(writer.SetContents(e.ctx, []byte("1")))(e)
	s.expect(client.ContentsModified, "")
	must(writer.Acquire(e.ctx, exclusive))(e)
	s.expect(client.LockAcquired, "")
	e.ok(writer.Release(e.ctx))
	must(writer.Acquire(e.ctx, client.LockOptions{Contents: []byte("2")}))(e)
	s.expect(client.ContentsModified, "")
	s.expect(client.LockAcquired, "")
	e.ok(writer.Delete(e.ctx))
	s.expect(client.HandleInvalid, "")
}

func childEvents(e *env) {
	u := e.user()
	s := e.user().subscribe("", client.AllEvents, client.OpenOptions{})
	u.write("f", "1")
	s.expect(client.ChildAdded, "f")
	u.write("f", "2")
	s.expect(client.ChildModified, "f")
	u.lock("f", exclusive)
	s.expect(client.ChildModified, "f")
	u.remove("f")
	s.expect(client.ChildRemoved, "f")
	u.mkdir("d")
	s.expect(client.ChildAdded, "d")
	u.write("d/grandchild", "")
	h := u.open("ephemeral", ephemeral)
	s.expect(client.ChildAdded, "ephemeral")
	h.Close(e.ctx) // The subscriber did not keep it alive.
	s.expect(client.ChildRemoved, "ephemeral")
}

func onlyConflictingRequestsAreReported(e *env) {
	s := e.user().subscribe("f", client.LockConflict|client.ContentsModified, forWriting)
	must(s.Acquire(e.ctx, shared))(e)
	u := e.user()
	u.lock("f", shared)
	u.write("f", "marker")
	s.expect(client.ContentsModified, "")
	e.check(errOf(u.open("f", forWriting).TryAcquire(e.ctx, exclusive)) != nil, "TryAcquire got a held lock")
	s.expect(client.LockConflict, "")
}

func newHolderIsToldOfThoseWaiting(e *env) {
	u := e.user()
	first, second := u.holder("f", exclusive), e.user().subscribe("f", client.LockConflict, forWriting)
	waiting := first.queue(e.ctx, second.Handle, exclusive)
	first.queue(e.ctx, u.open("f", forWriting), exclusive)
	e.ok(first.Release(e.ctx))
	must(waiting.wait(e))(e)
	second.expect(client.LockConflict, "")
}

func onlySubscribedEventsArrive(e *env) {
	u := e.user()
	u.write("f", "before the subscription")
	locks := u.subscribe("f", client.LockAcquired, client.OpenOptions{})
	closed := u.subscribe("f", client.AllEvents, client.OpenOptions{})
	closed.Close(e.ctx)
	old := u.subscribe("g", client.AllEvents, forWriting)
	e.cell.remove("g")
	e.cell.write("g", "a later instance")
	e.cell.write("f", "not subscribed to")
	e.cell.lock("f", exclusive)
	// One client's events come in order, so any stray one has arrived by now.
	locks.expect(client.LockAcquired, "")
	old.expect(client.HandleInvalid, "")
	equal(e, "stray events", []int{len(closed.events), len(old.events)}, []int{0, 0})
}

func changeIsVisibleByItsEvent(e *env) {
	u, writer := e.user(), e.user()
	h := writer.open("f", forWriting)
	// The callback's own reads also fill the cache that the next change must get past.
	look := func() string {
		file, err := u.ReadFile(e.ctx, e.path("f"))
		listing, _ := u.ReadDir(e.ctx, e.dir)
		return fmt.Sprint(file.Contents, " ", file.Stat.Lock, err != nil, names(listing))
	}
	seen := make(chan string, 100)
	tell := func(event client.Event) { seen <- event.Kind.String() + ": " + look() }
	u.open("f", client.OpenOptions{Events: client.ContentsModified | client.LockAcquired | client.HandleInvalid, OnEvent: tell})
	u.open("", client.OpenOptions{Events: client.ChildAdded, OnEvent: tell})
	look()
	for i := range 10 {
		must(h.SetContents(e.ctx, []byte(strconv.Itoa(i))))(e)
		equal(e, "the callback's view", testenv.Receive(e, seen), fmt.Sprintf("contents_modified: %d free false [f]", i))
	}
	must(h.Acquire(e.ctx, exclusive))(e)
	equal(e, "the callback's view", testenv.Receive(e, seen), "lock_acquired: 9 exclusive false [f]")
	writer.write("g", "")
	equal(e, "the callback's view", testenv.Receive(e, seen), "child_added: 9 exclusive false [f g]")
	e.ok(h.Delete(e.ctx))
	equal(e, "the callback's view", testenv.Receive(e, seen), "handle_invalid:  free true [g]")
}

func droppedConnectionsLoseNoEvent(e *env) {
	const files = 30
	u, network := e.userBehindRelay()
	s := u.subscribe("", client.ChildAdded, client.OpenOptions{})
	for i := range files {
		if i%5 == 0 {
			network.Drop()
		}
		e.cell.write(strconv.Itoa(i), "")
	}
	for i := range files {
		s.expect(client.ChildAdded, strconv.Itoa(i))
	}
}
