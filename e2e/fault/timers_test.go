package fault

import (
	"errors"
	"testing"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/testenv"
)

func TestExpiryDoesNotRestartWithEachMaster(t *testing.T) {
	t.Parallel()
	c := startCell(t)
	connection := c.uncached("client")
	committed, err := connection.Commit(patient(t), client.Transaction{Do: []client.Operation{
		{Path: "/ls/local/brief", TTL: 4 * time.Second},
		{Path: "/ls/local/lasting", TTL: time.Hour},
	}})
	check(t, err)
	expires := committed.Stats[0].Expires

	for i, due := 0, false; !due || i < 3; i++ {
		due = time.Now().After(expires)
		c.failOver([]masterFault{stopMaster, killMaster}[i%2])
		stat, err := connection.Stat(patient(t), "/ls/local/brief")
		switch gone := errors.Is(err, api.ErrNotFound); {
		case gone && time.Now().Before(expires):
			t.Fatalf("the file is gone %v early", time.Until(expires))
		case due && !gone:
			t.Fatalf("a master that started after the file's expiry shows it: %+v, %v", stat, err)
		case !gone && !stat.Expires.Equal(expires):
			t.Fatalf("the expiry has moved from %v to %v (%v)", expires, stat.Expires, err)
		}
		c.restore()
	}
	if stat, err := connection.Stat(patient(t), "/ls/local/lasting"); err != nil || !stat.Expires.Equal(committed.Stats[1].Expires) {
		t.Errorf("the expiry has moved from %v to %v (%v)", committed.Stats[1].Expires, stat.Expires, err)
	}
}

// TestDeadHoldersLockIsFreedOnceTheCellSettles changes masters during the lease and again during the lock-delay.
func TestDeadHoldersLockIsFreedOnceTheCellSettles(t *testing.T) {
	t.Parallel()
	c := startCell(t)
	const lock, lockDelay = "/ls/local/lock", 3 * time.Second
	waiter := c.uncached("waiter")
	dead, sequencer := c.doomedHolder(lock, lockDelay)
	promised := dead.SafeUntil()
	c.cutOff(doomed)
	handle := open(t, waiter, lock, client.OpenOptions{})
	var grantedAt time.Time
	granted := background(func() error {
		_, err := handle.Acquire(t.Context(), client.LockOptions{})
		grantedAt = time.Now()
		return err
	})
	changeMasters := func() {
		for range 2 {
			old := c.master()
			stopMaster.inject(c, old.Server)
			c.start(old.Server)
			c.masterAfter(old)
			old.AwaitReady()
		}
	}
	changeMasters()
	awaitInvalid(t, waiter, sequencer)
	changeMasters()
	settled := time.Now()

	check(t, testenv.Receive(t, granted))
	if waited := grantedAt.Sub(promised); waited < lockDelay {
		t.Errorf("the lock was granted %v after its holder's lease, and the lock-delay is %v", waited, lockDelay)
	}
	if waited := grantedAt.Sub(settled); waited > api.MinLease+lockDelay+slack {
		t.Errorf("the lock was granted %v after the last fail-over", waited)
	}
}
