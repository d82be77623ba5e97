package restfront

import (
	"context"
	"net/http"
	"testing"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/chubbytest"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/testenv"
	"github.com/chubby/chubby/internal/testrelay"
)

// abandon starts a POST, and returns the function that hangs up on it.
func (f *front) abandon(target string) (hangUp func()) {
	ctx, cancel := context.WithCancel(f.t.Context())
	request, _ := http.NewRequestWithContext(ctx, http.MethodPost, "http://"+f.server.Addr()+target, nil)
	go func() {
		if response, err := f.http.Do(request); err == nil {
			_ = response.Body.Close()
		}
	}()
	return cancel
}

func TestWaitersAreServedInOrderAndMayGiveUp(t *testing.T) {
	t.Parallel()
	few := defaultLimits
	few.waiters = 3
	f := startOn(t, chubbytest.Start(t), few)
	handle := func() string { return f.session().open(lockFile) }
	const shared = `{"mode": "LOCK_MODE_SHARED"}`
	reader, other, writer, late := handle(), handle(), handle(), handle()
	f.post(reader+":acquire", shared).is(200)
	f.post(other+":tryAcquire", shared).is(200)
	f.post(writer+":tryAcquire", "").fails(409, api.ErrBusy, "held")
	f.post(writer+":acquire", `{"waitMs": 1000}`).fails(409, api.ErrBusy, "within 1s")
	f.awaitLock(2, 0)

	hangUp := f.abandon(handle() + ":acquire")
	f.awaitLock(2, 1)
	written := f.later(writer+":acquire", `{"contents": "bWluZQ=="}`)
	f.awaitLock(2, 2)
	read := f.later(late+":acquire", shared)
	f.awaitLock(2, 3)
	f.post(handle()+":acquire", "").fails(429, api.ErrOverLimit, "wait for a lock")
	hangUp()
	f.awaitLock(2, 2)
	f.post(reader+":release", "").is(200)
	f.delete(other).is(200)
	testenv.Receive(t, written).has("v1:exclusive:")
	f.get(files + "/lock").holds("mine")

	f.cell.Restart(0)
	f.awaitLock(1, 1)
	f.post(writer+":release", "").is(200)
	testenv.Receive(t, read).has("v1:shared:")

	stopped := f.later(writer+":acquire", "")
	f.awaitLock(1, 1)
	f.stop()
	testenv.Receive(t, stopped).fails(503, api.ErrUnavailable, "stopping")
	startOn(t, f.cell, few).awaitLock(1, 0)
}

func TestALockGrantedAsItsCallerHangsUpIsGivenBack(t *testing.T) {
	t.Parallel()
	direct, network := start(t), testrelay.Listen(t)
	f := startWith(t, direct.cell, client.Config{Dial: network.Dial, CacheBytes: client.NoCache}, defaultLimits)
	h := f.session().open(lockFile)
	network.Blackhole(testrelay.ToClient)
	hangUp := f.abandon(h + ":acquire")
	direct.awaitLock(1, 0)
	hangUp()
	direct.awaitLock(0, 0) // Which is not through the answer, as none comes.
	network.Heal()
}

func TestAWaitOutlastsTheServersTimeouts(t *testing.T) {
	t.Parallel()
	f := start(t)
	impatient := defaultLimits
	impatient.transfer, impatient.call = 2*time.Second, 2*time.Second
	hasty := startOn(t, f.cell, impatient)
	f.post(f.session().open(lockFile)+":acquire", "").is(200)
	testenv.Eventually(t, func() error {
		_, err := hasty.server.client.For(t.Context(), client.Credentials{})
		return err
	})
	hasty.post(f.session().open(lockFile)+":acquire", `{"waitMs": 4500}`).fails(409, api.ErrBusy, "within 4.5s")
}
