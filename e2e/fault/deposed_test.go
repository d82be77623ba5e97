package fault

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/e2e/internal/rig"
	"github.com/chubby/chubby/internal/testenv"
)

// TestDeposedMasterDoesNothing sends a write, a read and a renewal to a master
// that has been replaced and cannot know, and then lets it wake up.
func TestDeposedMasterDoesNothing(t *testing.T) {
	t.Parallel()
	for _, f := range []masterFault{{"stalled on its disk", stallIdleMaster}, pauseMaster, cutOffMaster} {
		t.Run(f.name, func(t *testing.T) {
			t.Parallel()
			c := startCell(t)
			const file, victim = "/ls/local/file", "/ls/local/victim"
			live := c.uncached("live")
			sequencer := acquire(t, open(t, live, "/ls/local/lock", client.OpenOptions{}), client.LockOptions{})
			write(t, live, file, "old")

			old := c.master()
			conn, err := c.direct(old.Server)
			check(t, err)
			defer conn.Close()
			deposed := chubbyv1.NewChubbyClient(conn)
			session, err := deposed.CreateSession(patient(t), &chubbyv1.CreateSessionRequest{LeaseMs: api.MaxLease.Milliseconds()})
			check(t, err)

			f.inject(c, old.Server)
			c.masterAfter(old)
			results := map[string]<-chan error{
				"write": background(func() error {
					put := &chubbyv1.Operation{Path: victim, Action: &chubbyv1.Operation_Put{Put: &chubbyv1.Put{}}}
					return errorOf(deposed.Commit(t.Context(), &chubbyv1.CommitRequest{Operations: []*chubbyv1.Operation{put}}))
				}),
			}
			write(t, c.uncached("newcomer"), file, "new")
			results["read"] = background(func() error {
				return errorOf(deposed.GetContentsAndStat(t.Context(), &chubbyv1.GetContentsAndStatRequest{Path: file}))
			})
			results["renewal"] = background(func() error { return renew(t.Context(), deposed, session) })
			time.Sleep(200 * time.Millisecond) // If the calls come later than this, they are only easier to refuse.
			c.restore()
			for what, result := range results {
				if err := testenv.Receive(t, result); err == nil && !c.masterAgain(old) {
					t.Errorf("the deposed master answered a %s", what)
				}
			}

			// What it may have stored shows only when another master loads it.
			wasMasterAgain := c.masterAgain(old)
			write(t, live, "/ls/local/later", "")
			c.failOver(stopMaster)
			requireContents(t, live, file, "new")
			requireValid(t, live, sequencer, true)
			if versionOf(t, live, victim) != 0 && !wasMasterAgain {
				t.Error("the deposed master committed a write")
			}
		})
	}
}

// masterAgain reports whether the replica of an old term has won a new one, in which it may answer.
func (c *cell) masterAgain(old term) bool { return c.master().Server == old.Server }

// stallIdleMaster stalls the master on a log entry that is not its own commit,
// so that it goes on to propose its next one. It learns of its successor only
// when it wakes, by when etcd has forwarded that proposal to the new leader.
func stallIdleMaster(c *cell, master *rig.Server) {
	stalled := c.disk(master)
	testenv.Eventually(c.t, func() error {
		stalled.Resume()
		time.Sleep(200 * time.Millisecond)
		stalled.Stall()
		if time.Sleep(200 * time.Millisecond); stalled.Stuck() {
			return errors.New("the master is still flushing its database")
		}
		return nil
	})
	follower := c.except(master)[0]
	follower.Kill()
	c.start(follower) // A replica that starts proposes its address.
}

// renew returns nil if the master extends the session's lease in the session's first epoch.
func renew(ctx context.Context, master chubbyv1.ChubbyClient, session *chubbyv1.CreateSessionResponse) error {
	stream, err := master.KeepAlive(ctx)
	if err != nil {
		return err
	}
	// A failed Send shows in Recv.
	_ = stream.Send(&chubbyv1.KeepAliveRequest{Renewals: []*chubbyv1.Renewal{{Session: session.GetSession(), Epoch: session.GetEpoch(), Extend: true}}})
	for {
		response, err := stream.Recv()
		if err != nil {
			return err
		}
		if response.GetEpoch() != session.GetEpoch() {
			return errors.New("it has a new epoch")
		}
		for _, update := range response.GetUpdates() {
			if update.GetExpired() {
				return api.ErrSessionExpired
			}
			if update.GetLeaseMs() > 0 {
				return nil
			}
		}
	}
}

// TestDeposedMasterExpiresNobody keeps a master stalled on its disk until, by
// its own clock, the lease of a holder that has moved to its successor is over.
func TestDeposedMasterExpiresNobody(t *testing.T) {
	t.Parallel()
	c := startCell(t)
	const lease = 5 * time.Second
	old := c.master()
	conn, err := c.direct(old.Server)
	check(t, err)
	defer conn.Close()
	// The test renews this session itself, so the old master is asked nothing that could make it doubt.
	session, err := chubbyv1.NewChubbyClient(conn).CreateSession(patient(t), &chubbyv1.CreateSessionRequest{LeaseMs: lease.Milliseconds()})
	check(t, err)
	expiry := time.Now().Add(lease)

	stallIdleMaster(c, old.Server)
	c.masterAfter(old)
	keep := func() {
		t.Helper()
		testenv.Eventually(t, func() error {
			current := c.masterAfter(old)
			conn, err := c.direct(current.Server)
			check(t, err)
			defer conn.Close()
			session.Epoch = current.epoch
			if err = renew(patient(t), chubbyv1.NewChubbyClient(conn), session); errors.Is(err, api.ErrSessionExpired) {
				t.Fatal("the session has been ended")
			}
			return err
		})
	}
	for time.Now().Before(expiry.Add(200 * time.Millisecond)) {
		keep()
		time.Sleep(100 * time.Millisecond)
	}
	c.restore()
	keep()
	c.failOver(stopMaster)
	keep()
}
