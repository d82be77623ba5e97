package client_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/chubbytest"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/testenv"
)

func manyFiles(dir string, first, count int) (t client.Transaction) {
	for i := range count {
		t.Do = append(t.Do, client.Operation{Path: dir + "/" + strconv.Itoa(first+i)})
	}
	return t
}

func TestBadConfigurationIsRefusedAtOnce(t *testing.T) {
	t.Parallel()
	for cause, config := range map[string]client.Config{
		"2s to 60s":  {Lease: time.Second},
		"negative":   {Grace: -1},
		"http://r1":  {Addresses: []string{"http://r1"}},
		"r1:99999":   {Cells: map[string][]string{"east": {"r1:99999"}}},
		"empty-cell": {Cells: map[string][]string{"empty-cell": nil}},
		"a/b":        {Cells: map[string][]string{"a/b": {"r1"}}},
		"a domain":   {CellDomain: "a domain"},
	} {
		config.Dial = dialOnly(nil)
		c, err := client.New(config)
		if err == nil {
			c.Close()
		}
		refused(t, err, api.ErrInvalid, cause)
	}
}

// errgroup cancels its context with the first error as the cause.
func TestTheCauseOfACancellationIsNotTakenForAnAnswer(t *testing.T) {
	f := start(t)
	f.write(file, "exists")
	c := f.cell.Client(t)
	h := must(c.Open(f.ctx, file, forWriting))(t)
	for _, kind := range []api.Kind{api.ErrNotFound, api.ErrExists, api.ErrSessionExpired, api.ErrUnavailable} {
		ctx, cancel := context.WithCancelCause(f.ctx)
		cancel(api.Errorf(kind, "the failure of another call"))
		for _, call := range []func() error{
			func() error { return errOf(c.ReadFile(ctx, file)) },
			func() error { return errOf(f.other.ReadFile(ctx, file)) },
			func() error { return errOf(c.WriteFile(ctx, file, nil)) },
			func() error { return c.MkdirAll(ctx, api.Root+"/a/b") },
			func() error { return errOf(h.GetStat(ctx)) },
			func() error { return errOf(h.Acquire(ctx, client.LockOptions{})) },
		} {
			err := testenv.Receive(t, background(call))
			refused(t, err, api.ErrCanceled, "cancelled")
			if errors.Is(err, kind) || !errors.Is(err, context.Canceled) {
				t.Fatalf("with a cause of kind %q the error is %#v", kind, err)
			}
		}
	}
}

func TestAnAcquireThatRunsOutOfTimeIsNoOutage(t *testing.T) {
	f := start(t)
	holder, waiter := must(f.other.Open(f.ctx, file, forWriting))(t), must(f.other.Open(f.ctx, file, forWriting))(t)
	must(holder.Acquire(f.ctx, client.LockOptions{}))(t)
	_, err := waiter.Acquire(f.briefly(), client.LockOptions{})
	refused(t, err, api.ErrCanceled, "not granted in time")
	equal(t, "the error is the context's too", errors.Is(err, context.DeadlineExceeded), true)
	check(t, holder.Release(f.ctx))
	must(waiter.TryAcquire(f.ctx, client.LockOptions{}))(t)
}

func TestACallbackMayCloseItsClient(t *testing.T) {
	f := start(t)
	c, closed := f.cell.Client(t), make(chan struct{})
	must(c.Open(f.ctx, file, client.OpenOptions{Create: client.MustCreate, Ephemeral: true, Events: client.ContentsModified, OnEvent: func(client.Event) {
		c.Close()
		close(closed)
	}}))(t)
	f.write(file, "stop")
	testenv.Receive(t, closed)
	f.awaitContents(file, "absent")
}

// It is not parallel, since it counts the process's goroutines.
func TestCloseEndsEveryCallAndGoroutine(t *testing.T) {
	f := on(t, chubbytest.Start(t))
	must(must(f.other.Open(f.ctx, file, forWriting))(t).Acquire(f.ctx, client.LockOptions{}))(t)
	for _, outage := range []bool{false, true} {
		t.Run(fmt.Sprint("outage=", outage), func(t *testing.T) {
			before := goleak.IgnoreCurrent()
			t.Cleanup(func() { testenv.Eventually(t, func() error { return goleak.Find(before) }) })
			f := on(t, f.cell)
			c, ctx := f.subject(client.Config{}), f.ctx
			must(c.ReadFile(ctx, file))(t)
			h, value := must(c.Open(ctx, file, forWriting))(t), must(c.Watch(ctx, file))(t)
			registration := must(c.Register(ctx, fmt.Sprint(file, outage), nil))(t)
			leading := make(chan struct{})
			calls := []<-chan error{
				background(func() error { return errOf(h.Acquire(ctx, client.LockOptions{})) }),
				background(func() error {
					return c.Follow(ctx, file, client.FollowOptions{}, func(client.Update) error { return nil })
				}),
				background(func() error { return c.Elect(ctx, file, client.ElectOptions{}, nil) }),
				background(func() error {
					return c.Elect(ctx, file+"-free", client.ElectOptions{}, func(ctx context.Context, _ api.Sequencer) error {
						close(leading)
						<-ctx.Done()
						return nil
					})
				}),
			}
			testenv.Receive(t, leading)
			if outage {
				c.cut()
			}
			c.Close()
			c.Close()
			testenv.Receive(t, value.Done())
			testenv.Receive(t, registration.Done())
			errs := []error{value.Close(), registration.Close(), errOf(c.ReadFile(ctx, file)), errOf(c.WriteFile(ctx, file, nil)), errOf(h.GetStat(ctx))}
			for _, call := range calls {
				errs = append(errs, testenv.Receive(t, call))
			}
			for _, err := range errs {
				refused(t, err, api.ErrClosed, "closed")
			}
		})
	}
}

// The race detector is the main judge here.
func TestConcurrentUseOfOneClientAndItsHandles(t *testing.T) {
	const workers, steps = 8, 150
	f := start(t)
	c, ctx := f.subject(client.Config{Lease: api.MaxLease, CacheBytes: 2000, IdleTimeout: time.Millisecond}), f.ctx
	var mu sync.Mutex
	var handles [4]client.Handle
	step := func(random *rand.Rand) error {
		path, i := fmt.Sprint(file, random.IntN(3)), random.IntN(len(handles))
		mu.Lock()
		h := handles[i]
		mu.Unlock()
		reopen := func(options client.OpenOptions) error {
			next, err := c.Open(ctx, path, options)
			mu.Lock()
			h, handles[i] = handles[i], next
			mu.Unlock()
			h.Close(ctx)
			return err
		}
		soon, cancel := context.WithTimeout(ctx, time.Duration(random.IntN(5000))*time.Microsecond)
		defer cancel()
		actions := []func() error{
			func() error { return reopen(client.OpenOptions{}) },
			func() error { return reopen(forWriting) },
			func() error {
				return reopen(client.OpenOptions{Write: true, Create: client.MayCreate, Events: client.AllEvents, OnEvent: func(client.Event) {}})
			},
			func() error { return errOf(c.ReadFile(soon, path)) },
			func() error { return errOf(c.ReadDir(ctx, api.Root)) },
			func() error { return errOf(c.WriteFile(soon, path, []byte(path))) },
			func() error { return c.Remove(ctx, path) },
			func() error { return errOf(h.GetContentsAndStat(ctx)) },
			func() error { return errOf(h.SetContents(ctx, nil)) },
			func() error { return errOf(h.Acquire(soon, client.LockOptions{})) },
			func() error { return errOf(h.TryAcquire(ctx, client.LockOptions{Shared: true})) },
			func() error { return h.Release(soon) },
			func() error { h.SafeUntil(); return context.Cause(h.Held()) },
			func() error { h.Poison(); return nil },
			func() error { h.Close(soon); return nil },
		}
		if random.IntN(200) == 0 {
			c.network.Drop()
		}
		return actions[random.IntN(len(actions))]()
	}
	var all sync.WaitGroup
	for seed := range uint64(workers) {
		all.Go(func() {
			random := rand.New(rand.NewPCG(seed, 0))
			for range steps {
				if err := step(random); errors.Is(err, api.ErrInternal) || errors.Is(err, api.ErrInvalid) || errors.Is(err, api.ErrSessionExpired) {
					t.Errorf("a call failed with %q: %v", api.KindOf(err), err)
				}
			}
		})
	}
	all.Wait()
	check(t, ctx.Err())
	for _, h := range handles {
		h.Close(ctx)
	}
	// The session goes idle only if every call and handle has let go of it.
	f.awaitCount("sessions", 0)
	f.awaitCount("handles", 0)
}
