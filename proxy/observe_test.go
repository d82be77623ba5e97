package proxy

import (
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/testenv"
	"github.com/chubby/chubby/internal/testrelay"
)

func TestAnAdminEndsASessionThatAProxyRenews(t *testing.T) {
	const path = api.Root + "/lock"
	x := newSite(t)
	holder := must(x.client(x.proxy(Config{}), client.Config{Lease: 6 * time.Second}).Open(x.ctx, path, client.OpenOptions{Write: true, Create: client.MayCreate, LockDelay: time.Second}))
	must(holder.Acquire(x.ctx, client.LockOptions{}))
	held := holder.Held()
	var label string
	testenv.Eventually(x, func() error {
		for s, err := range x.direct.Admin().Sessions(x.ctx, client.SessionFilter{Path: path}) {
			if label = s.GetLabel(); s.GetProxied() || err != nil {
				return err
			}
		}
		return errors.New("the proxy does not renew the session")
	})
	must(x.direct.Admin().EndSession(x.ctx, label))
	must(must(x.direct.Open(x.ctx, path, client.OpenOptions{Write: true})).Acquire(x.ctx, client.LockOptions{}))
	if held.Err() == nil {
		t.Error("the lock passed on before its holder knew")
	}
}

func TestTheMasterSeesWhatIsReadAndHeldUpThroughAProxy(t *testing.T) {
	const path = api.Root + "/file"
	x := newSite(t)
	must(x.direct.WriteFile(x.ctx, path, nil))
	network := testrelay.Listen(t)
	must(x.client(x.proxy(Config{}), client.Config{Dial: network.Dial, Lease: api.MaxLease}).ReadFile(x.ctx, path))
	if paths := must(x.direct.Admin().Activity(x.ctx)).GetPaths(); !slices.ContainsFunc(paths, func(r *chubbyv1.Rate) bool {
		return r.GetName() == path && r.GetCallsPerSecond() > r.GetChangesPerSecond()
	}) {
		t.Errorf("the busiest paths are %v", paths)
	}

	network.Blackhole(testrelay.Both)
	written := make(chan error)
	go func() {
		_, err := x.direct.WriteFile(x.ctx, path, []byte("new"))
		written <- err
	}()
	testenv.Eventually(x, func() error {
		// By then the proxy has acknowledged the invalidation, and withholds it.
		if b := must(x.direct.Blockers(x.ctx, path)).GetBlockers(); len(b) != 1 || b[0].GetPath() != path || b[0].GetWaitedMs() < 1000 {
			return fmt.Errorf("the blockers are %v", b)
		}
		return nil
	})
	network.Heal()
	x.ok(testenv.Receive(x, written))
}
