package fault

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/testenv"
)

// TestRetriedCallsTakeEffectOnce has the master commit calls and die before its answers arrive.
func TestRetriedCallsTakeEffectOnce(t *testing.T) {
	t.Parallel()
	c := startCell(t)
	caller, observer := c.uncached("caller"), c.uncached("observer")
	for _, f := range []masterFault{killMaster, restartCell} {
		var calls map[string]*lostAnswer
		attempt := 0
		// An attempt is void if the caller gave up on the silent master before it sent a call.
		testenv.Eventually(t, func() error {
			c.net.Heal()
			attempt++
			calls = prepareCalls(t, caller, fmt.Sprintf("/ls/local/%s %d", f.name, attempt))
			c.net.Mute(names(c.replicas...), []string{"caller"})
			for _, call := range calls {
				call.start(t)
			}
			return awaitEffects(t, observer, calls)
		})

		abandoned := calls["abandoned"]
		abandoned.cancel()
		requireKind(t, testenv.Receive(t, abandoned.result), api.ErrOutcomeUnknown)
		c.failOver(f)
		c.net.Reset()
		c.restore()
		for name, call := range calls {
			if call != abandoned {
				if err := testenv.Receive(t, call.result); err != nil {
					t.Errorf("%s, %s: %v", f.name, name, err)
				}
			}
			if now := versionOf(t, observer, call.path); now != call.after {
				t.Errorf("%s, %s: the version went from %d to %d, and with the retry to %d", f.name, name, call.before, call.after, now)
			}
		}
	}
}

// lostAnswer is a call that changes the node at path from one version to another. Absence is 0.
type lostAnswer struct {
	call          func(context.Context) error
	path          string
	before, after uint64
	cancel        context.CancelFunc
	result        <-chan error
}

func (l *lostAnswer) start(t *testing.T) {
	var ctx context.Context
	ctx, l.cancel = context.WithCancel(t.Context())
	l.result = background(func() error { return l.call(ctx) })
}

func prepareCalls(t *testing.T, c *client.Client, dir string) map[string]*lostAnswer {
	check(t, c.Mkdir(patient(t), dir))
	handle := func(name string) client.Handle { return open(t, c, dir+"/"+name, client.OpenOptions{}) }
	swapped, acquired, released := handle("swap"), handle("acquire"), handle("release")
	acquire(t, released, client.LockOptions{})
	write(t, c, dir+"/remove", "")
	calls := map[string]*lostAnswer{}
	for name, call := range map[string]func(context.Context) error{
		"write":     func(ctx context.Context) error { return errorOf(c.WriteFile(ctx, dir+"/write", nil)) },
		"abandoned": func(ctx context.Context) error { return errorOf(c.WriteFile(ctx, dir+"/abandoned", nil)) },
		"swap":      func(ctx context.Context) error { return errorOf(swapped.CompareAndSetContents(ctx, 1, nil)) },
		"remove":    func(ctx context.Context) error { return c.Remove(ctx, dir+"/remove") },
		"mkdir":     func(ctx context.Context) error { return c.Mkdir(ctx, dir+"/mkdir") },
		"create": func(ctx context.Context) error {
			return errorOf(c.Open(ctx, dir+"/create", client.OpenOptions{Create: client.MustCreate, Ephemeral: true}))
		},
		"acquire": func(ctx context.Context) error { return errorOf(acquired.TryAcquire(ctx, client.LockOptions{})) },
		"release": released.Release,
	} {
		calls[name] = &lostAnswer{call: call, path: dir + "/" + name, before: versionOf(t, c, dir+"/"+name)}
	}
	return calls
}

func errorOf[T any](_ T, err error) error { return err }

func versionOf(t *testing.T, c *client.Client, path string) uint64 {
	t.Helper()
	stat, err := c.Stat(patient(t), path)
	if !errors.Is(err, api.ErrNotFound) {
		check(t, err)
	}
	return stat.Version
}

func awaitEffects(t *testing.T, observer *client.Client, calls map[string]*lostAnswer) error {
	deadline := time.Now().Add(slack)
	for name, call := range calls {
		for call.after = call.before; call.after == call.before; call.after = versionOf(t, observer, call.path) {
			if time.Now().After(deadline) {
				return fmt.Errorf("%s has not reached the master", name)
			}
		}
	}
	return nil
}
