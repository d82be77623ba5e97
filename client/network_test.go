package client_test

import (
	"context"
	"fmt"
	"net"
	"sync/atomic"
	"testing"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/testenv"
	"github.com/chubby/chubby/internal/testrelay"
)

func ended() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return ctx
}

// splitClient returns a client whose calls go through the relay, and whose
// KeepAlives do not. Calls use the first connection that it makes.
func (f *fixture) splitClient() (*client.Client, *testrelay.Relay) {
	data := testrelay.Listen(f)
	var dialled atomic.Int32
	c := f.cell.ClientWith(f, client.Config{Lease: api.MaxLease, Dial: func(ctx context.Context, address string) (net.Conn, error) {
		if dialled.Add(1) == 1 {
			return data.Dial(ctx, address)
		}
		return new(net.Dialer).DialContext(ctx, "tcp", address)
	}})
	f.Cleanup(data.Heal)
	return c, data
}

func awaitHeld(t *testing.T, relay *testrelay.Relay, direction testrelay.Direction, bytes int) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if held := relay.Held(direction); held < bytes {
			return fmt.Errorf("the relay holds %d bytes, want %d", held, bytes)
		}
		return nil
	})
}

func TestSilentConnectionsAreRedialled(t *testing.T) {
	f := start(t)
	c := f.subject(client.Config{Lease: api.MaxLease})
	h := must(c.Open(f.ctx, file, forWriting))(t)
	c.network.Strand()
	equal(t, "the generation", must(h.SetContents(f.ctx, []byte("through")))(t).ContentGeneration, 2)
	equal(t, "the session events", len(c.session), 0)
}

func TestAWriteWhoseAnswerIsLateHasAnUnknownOutcome(t *testing.T) {
	f := start(t)
	c := f.subject(client.Config{Lease: api.MaxLease})
	must(c.WriteFile(f.ctx, file, nil))(t)
	c.network.Blackhole(testrelay.ToClient)
	stop := f.running(func(ctx context.Context) error { return errOf(c.WriteFile(ctx, file, []byte("made"))) })
	f.awaitContents(file, "made")
	refused(t, stop(), api.ErrOutcomeUnknown, "may or may not")
}

func TestAnAbandonedOpenLeavesNoHandle(t *testing.T) {
	f := start(t)
	c := f.subject(client.Config{Lease: api.MaxLease})
	must(c.Stat(f.ctx, api.Root))(t)
	c.network.Blackhole(testrelay.ToClient)
	stop := f.running(func(ctx context.Context) error {
		return errOf(c.Open(ctx, file, client.OpenOptions{Create: client.MustCreate, Ephemeral: true, Contents: []byte("made")}))
	})
	f.awaitContents(file, "made")
	refused(t, stop(), api.ErrOutcomeUnknown, "may or may not")
	c.network.Heal()
	f.awaitContents(file, "absent")
}

func TestReleaseAndCloseGoOnAfterTheirContexts(t *testing.T) {
	f := start(t)
	c := f.subject(client.Config{Lease: api.MaxLease})
	released, closed := must(c.Open(f.ctx, file, forWriting))(t), must(c.Open(f.ctx, file, forWriting))(t)
	must(released.Acquire(f.ctx, client.LockOptions{Shared: true}))(t)
	must(closed.Acquire(f.ctx, client.LockOptions{Shared: true}))(t)
	held := released.Held()
	c.cut()
	refused(t, released.Release(f.briefly()), api.ErrOutcomeUnknown, "deadline")
	refused(t, context.Cause(held), api.ErrNotHeld, "released")
	closed.Close(f.briefly())
	c.network.Drop()
	c.network.Heal()
	must(must(f.other.Open(f.ctx, file, forWriting))(t).Acquire(f.ctx, client.LockOptions{}))(t)
}
