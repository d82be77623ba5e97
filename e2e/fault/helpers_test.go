package fault

import (
	"errors"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/testenv"
)

// slack is what a loaded machine may add to a time that has an upper bound.
const slack = 8 * time.Second

func write(t *testing.T, c *client.Client, path, contents string) client.Stat {
	t.Helper()
	stat, err := c.WriteFile(patient(t), path, []byte(contents))
	check(t, err)
	return stat
}

func requireContents(t *testing.T, c *client.Client, path, want string) {
	t.Helper()
	if file, err := c.ReadFile(patient(t), path); err != nil || file.Contents != want {
		t.Fatalf("%s holds %.40q (%v), want %.40q", path, file.Contents, err, want)
	}
}

func requireKind(t *testing.T, err error, want api.Kind) {
	t.Helper()
	if api.KindOf(err) != want {
		t.Fatalf("the error is %v, of kind %q, want %q", err, api.KindOf(err), want)
	}
}

func requireValid(t *testing.T, c *client.Client, sequencer api.Sequencer, want bool) {
	t.Helper()
	if valid, err := c.CheckSequencer(patient(t), sequencer); err != nil || valid != want {
		t.Fatalf("%s is valid: %v (%v), want %v", sequencer, valid, err, want)
	}
}

// open returns a handle for writing and locking, and creates the file if it must.
func open(t *testing.T, c *client.Client, path string, options client.OpenOptions) client.Handle {
	t.Helper()
	options.Write, options.Create = true, client.MayCreate
	handle, err := c.Open(patient(t), path, options)
	check(t, err)
	return handle
}

func acquire(t *testing.T, handle client.Handle, options client.LockOptions) api.Sequencer {
	t.Helper()
	sequencer, err := handle.Acquire(patient(t), options)
	check(t, err)
	return sequencer
}

// delayLeft returns what TryAcquire says is left of a lock-delay.
func delayLeft(t *testing.T, handle client.Handle) time.Duration {
	t.Helper()
	_, err := handle.TryAcquire(patient(t), client.LockOptions{})
	requireKind(t, err, api.ErrBusy)
	busy, _ := errors.AsType[*api.Error](err)
	return busy.RetryAfter
}

// background returns where a call's error will arrive.
func background(call func() error) <-chan error {
	result := make(chan error, 1)
	go func() { result <- call() }()
	return result
}

func requirePending(t *testing.T, what string, result <-chan error) {
	t.Helper()
	select {
	case err := <-result:
		t.Fatalf("%s has returned (%v), and should still wait", what, err)
	default:
	}
}

// counter counts events.
type counter[E comparable] struct {
	mu   sync.Mutex
	seen map[E]int
}

func (c *counter[E]) note(event E) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.seen == nil {
		c.seen = map[E]int{}
	}
	c.seen[event]++
}

func (c *counter[E]) count(event E) int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.seen[event]
}

func (c *counter[E]) await(t *testing.T, event E, times int) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if got := c.count(event); got < times {
			return fmt.Errorf("%+v came %d times, want %d", event, got, times)
		}
		return nil
	})
}

func sessionEvent(kind client.SessionEventKind) client.SessionEvent {
	return client.SessionEvent{Kind: kind, Cell: api.LocalCell}
}
