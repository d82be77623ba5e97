package fault

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/testenv"
)

// TestFailOverIsOnlyADelay takes one of everything that a session can have
// through each kind of fail-over, and looks at it while the old master is still gone.
func TestFailOverIsOnlyADelay(t *testing.T) {
	t.Parallel()
	c := startCell(t)
	var sessions counter[client.SessionEvent]
	var events counter[client.Event]
	note := func(e client.Event) { events.note(e) }
	// It is given one address, and must learn the others.
	owner, err := access{"owner", c.addresses[:1], c.certs}.connect(client.Config{Lease: api.MaxLease, OnSession: sessions.note})
	check(t, err)
	t.Cleanup(owner.Close)
	other := c.uncached("other")

	const lock, shared, ephemeral, file = "/ls/local/lock", "/ls/local/shared", "/ls/local/ephemeral", "/ls/local/file"
	held := open(t, owner, lock, client.OpenOptions{Events: client.LockConflict, OnEvent: note})
	sequencers := []api.Sequencer{
		acquire(t, held, client.LockOptions{}),
		acquire(t, open(t, owner, shared, client.OpenOptions{}), client.LockOptions{Shared: true}),
		acquire(t, open(t, other, shared, client.OpenOptions{}), client.LockOptions{Shared: true}),
	}
	presence := open(t, owner, ephemeral, client.OpenOptions{Ephemeral: true, Contents: []byte("here")})
	subscribed := open(t, owner, file, client.OpenOptions{Events: client.ContentsModified | client.MasterFailedOver, OnEvent: note})
	follower := c.follow("follower", client.FollowOptions{})
	delayed, stale := c.startLockDelay(other)

	var waiters []client.Handle
	var waits []<-chan error
	for i := range 3 {
		waiter := open(t, c.uncached(fmt.Sprint("waiter", i)), lock, client.OpenOptions{})
		waiters, waits = append(waiters, waiter), append(waits, background(func() error {
			_, err := waiter.Acquire(t.Context(), client.LockOptions{})
			return err
		}))
		events.await(t, client.Event{Kind: client.LockConflict}, i+1)
	}

	for i, f := range []masterFault{killMaster, stopMaster, pauseMaster, cutOffMaster, restartCell} {
		t.Log(f.name)
		c.failOver(f)
		events.await(t, client.Event{Kind: client.MasterFailedOver}, i+1)
		version := write(t, other, file, f.name).Version
		requireContents(t, owner, file, f.name) // It had cached the last value.
		events.await(t, client.Event{Kind: client.ContentsModified}, i+1)
		follower.await(c, version)
		if got, err := subscribed.GetContentsAndStat(patient(t)); err != nil || got.Contents != f.name {
			t.Fatalf("the handle reads %q, %v", got.Contents, err)
		}
		_, err := held.SetContents(patient(t), []byte(f.name))
		check(t, errors.Join(err, held.Held().Err()))
		for _, sequencer := range sequencers {
			requireValid(t, other, sequencer, true)
		}
		requireValid(t, other, stale, false)
		if left := delayLeft(t, delayed); left <= 0 {
			t.Fatalf("%v is left of the lock-delay", left)
		}
		requireContents(t, other, ephemeral, "here")
		for _, wait := range waits {
			requirePending(t, "Acquire", wait)
		}
		c.restore()
	}

	if got := events.count(client.Event{Kind: client.ContentsModified}); got != 5 {
		t.Errorf("5 writes gave %d events", got)
	}
	if sessions.count(sessionEvent(client.SessionJeopardy))+sessions.count(sessionEvent(client.SessionExpired)) > 0 {
		t.Error("the session was in jeopardy, though its lease outlasted every fail-over")
	}
	for i, wait := range waits {
		check(t, held.Release(patient(t)))
		check(t, testenv.Receive(t, wait))
		for _, later := range waits[i+1:] {
			requirePending(t, "a later Acquire", later)
		}
		held = waiters[i]
	}
	presence.Close(patient(t))
	_, err = other.Stat(patient(t), ephemeral)
	requireKind(t, err, api.ErrNotFound)
}

// startLockDelay lets a holder fail, and returns a handle on its lock and its sequencer.
func (c *cell) startLockDelay(other *client.Client) (client.Handle, api.Sequencer) {
	const path = "/ls/local/delayed"
	_, sequencer := c.doomedHolder(path, api.MaxLockDelay)
	c.cutOff(doomed)
	awaitInvalid(c.t, other, sequencer)
	return open(c.t, other, path, client.OpenOptions{}), sequencer
}

const doomed = "doomed"

// doomedHolder takes a lock on the node doomed, with the shortest lease.
func (c *cell) doomedHolder(path string, lockDelay time.Duration) (handle client.Handle, sequencer api.Sequencer) {
	connection := c.client(doomed, client.Config{Lease: api.MinLease, CacheBytes: client.NoCache})
	testenv.Eventually(c.t, func() (err error) { // On a loaded machine such a session may expire by itself.
		handle, err = connection.Open(patient(c.t), path, client.OpenOptions{Write: true, Create: client.MayCreate, LockDelay: lockDelay})
		if err == nil {
			sequencer, err = handle.Acquire(patient(c.t), client.LockOptions{})
		}
		return err
	})
	return handle, sequencer
}

func awaitInvalid(t *testing.T, c *client.Client, sequencer api.Sequencer) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if valid, err := c.CheckSequencer(patient(t), sequencer); valid || err != nil {
			return errors.Join(err, errors.New("the sequencer is still valid"))
		}
		return nil
	})
}

// TestSessionOutlastsAnOutageLongerThanItsLease is figure 2 of the paper, with every replica killed.
func TestSessionOutlastsAnOutageLongerThanItsLease(t *testing.T) {
	t.Parallel()
	c := startCell(t)
	var sessions counter[client.SessionEvent]
	owner := c.client("owner", client.Config{Lease: 5 * time.Second, Grace: 2 * time.Minute, OnSession: sessions.note})
	handle := open(t, owner, "/ls/local/lock", client.OpenOptions{Ephemeral: true, Contents: []byte("here")})
	sequencer := acquire(t, handle, client.LockOptions{})
	requireContents(t, owner, "/ls/local/lock", "here")
	safe, stop, err := handle.WhileSafe(t.Context())
	check(t, err)
	defer stop()

	for _, replica := range c.replicas {
		replica.Kill()
	}
	testenv.Receive(t, safe.Done())
	sessions.await(t, sessionEvent(client.SessionJeopardy), 1)
	_, err = owner.ReadFile(within(t, 100*time.Millisecond), "/ls/local/lock")
	requireKind(t, err, api.ErrUnavailable)
	written := background(func() error {
		_, err := handle.SetContents(t.Context(), []byte("still here"))
		return err
	})

	c.restore()
	sessions.await(t, sessionEvent(client.SessionSafe), 1)
	check(t, errors.Join(testenv.Receive(t, written), handle.Held().Err()))
	other := c.uncached("other")
	requireValid(t, other, sequencer, true)
	requireContents(t, other, "/ls/local/lock", "still here")
}

// TestSubscribersGetWhatAnEarlierMasterCouldNotTellThem has changes made while
// subscribers are cut off, by a master that then dies.
func TestSubscribersGetWhatAnEarlierMasterCouldNotTellThem(t *testing.T) {
	t.Parallel()
	c := startCell(t)
	var events counter[client.Event]
	subscriber, writer := c.uncached("subscriber"), c.uncached("writer")
	options := client.OpenOptions{Events: client.AllEvents, OnEvent: events.note}
	open(t, subscriber, "/ls/local/changed", options)
	open(t, subscriber, "/ls/local/deleted", options)
	options.Directory = true
	open(t, subscriber, "/ls/local/dir", options)
	follower := c.follow("subscriber", client.FollowOptions{})

	c.cutOff("subscriber")
	write(t, writer, "/ls/local/changed", "new")
	check(t, writer.Remove(patient(t), "/ls/local/deleted"))
	write(t, writer, "/ls/local/dir/brief", "")
	check(t, writer.Remove(patient(t), "/ls/local/dir/brief"))
	c.failOver(killMaster)
	version := write(t, writer, "/ls/local/dir/last", "").Version
	c.net.Reset()
	c.net.Heal()

	if log := follower.await(c, version); len(log) != 5 {
		t.Errorf("the follower was told %+v", log)
	}
	events.await(t, client.Event{Kind: client.ChildAdded, Child: "last"}, 1)
	for _, want := range []client.Event{
		{Kind: client.ContentsModified}, {Kind: client.HandleInvalid},
		{Kind: client.ChildAdded, Child: "brief"}, {Kind: client.ChildRemoved, Child: "brief"},
	} {
		if got := events.count(want); got != 1 {
			t.Errorf("%+v came %d times", want, got)
		}
	}
}
