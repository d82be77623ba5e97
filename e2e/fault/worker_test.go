package fault

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/e2e/fault/internal/history"
)

const (
	ledger = "/ls/local/ledger"
	// On three partitions, the children of sequencers are in another than the locks.
	sequencers = "/ls/local/fenced"
	races      = "/ls/local/races"
	// workerLockDelay is long beside the time from a lease's end at its holder to its end at the master.
	workerLockDelay = 500 * time.Millisecond
)

var (
	directories = []string{"/ls/local/d0", "/ls/local/d1", "/ls/local/d2", "/ls/local/d3"}
	locks       = []string{"/ls/local/lock0", "/ls/local/lock1"}
)

// worker is a client process of TestRandomFaults. It runs until it is killed.
type worker struct {
	// Name is new for each process.
	Name        string
	Entry       string
	Access      access
	Recorder    string
	Seed        uint64
	Partitioned bool
}

// thread makes one call at a time.
type thread struct {
	*history.Reporter
	name   string
	kinds  []history.Kind
	entry  entry
	random *rand.Rand
	values int
}

func (w *worker) run() error {
	point := entryPoints[slices.IndexFunc(entryPoints, func(e entryPoint) bool { return e.name == w.Entry })]
	opened, err := point.open(w.Access)
	if err != nil {
		return err
	}
	steps := []func(*thread) error{(*thread).change, (*thread).change, (*thread).reread}
	if _, takesLocks := opened.(*library); takesLocks && !point.lockless {
		steps = append(steps, (*thread).hold, (*thread).checkHold)
		if w.Partitioned {
			steps = append(steps, (*thread).race)
		}
	}
	failed := make(chan error)
	for i, step := range steps {
		t := &thread{name: fmt.Sprint(w.Name, ".", i), kinds: point.kinds, entry: opened, random: rand.New(rand.NewPCG(w.Seed, uint64(i)))}
		if t.Reporter, err = history.Report(w.Recorder, t.name, w.Entry); err != nil {
			return err
		}
		go func() {
			for {
				if err := step(t); err != nil {
					failed <- err
				}
				t.rest(30 * time.Millisecond)
			}
		}()
	}
	return <-failed
}

func (t *thread) rest(most time.Duration) { time.Sleep(between(t.random, 0, most)) }

func pick[T any](t *thread, from []T) T { return from[t.random.IntN(len(from))] }

func (t *thread) do(op history.Op, timeout time.Duration, call func(context.Context, *history.Op)) (history.Op, error) {
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	return t.Do(op, func(op *history.Op) { call(ctx, op) })
}

func (t *thread) timeout() time.Duration { return callTimeout(t.random.Int()) }

// change makes any call on files. A conditional one follows a read.
func (t *thread) change() error {
	op := history.Op{Kind: pick(t, t.kinds), Path: pick(t, directories), File: t.random.IntN(2)}
	t.values++
	value, tag := fmt.Sprint(t.name, ".", t.values), ""
	switch op.Kind {
	case history.Append:
		op.Path, op.Value = ledger, value
	case history.Write:
		op.Value = value
	case history.Swap, history.Commit:
		read := history.Op{Kind: history.Read, Path: op.Path, File: op.File}
		read, err := t.do(read, t.timeout(), func(ctx context.Context, op *history.Op) { tag = t.entry.call(ctx, op, "") })
		if read.Outcome != history.OK {
			return err
		}
		t.rest(20 * time.Millisecond) // Others get in between.
		if op.Expected, op.Value = read.Value, value; op.Kind == history.Swap && read.Value != "" && t.random.IntN(3) == 0 {
			op.Value = ""
		}
	default:
	}
	_, err := t.do(op, t.timeout(), func(ctx context.Context, op *history.Op) { t.entry.call(ctx, op, tag) })
	return err
}

// reread goes through every question that a cache can answer. After a failure the
// library hardly waits, so a process that is cut off keeps asking for all that it has
// cached. A converter's client keeps its timeout, as each that runs out costs a new connection.
func (t *thread) reread() error {
	timeout := 200 * time.Millisecond
	_, isLibrary := t.entry.(*library)
	for _, path := range shuffled(t.random, directories) {
		for _, op := range []history.Op{{Kind: history.Read}, {Kind: history.Read, File: 1}, {Kind: history.List}} {
			if op.Path = path; !slices.Contains(t.kinds, op.Kind) {
				continue
			}
			done, err := t.do(op, timeout, func(ctx context.Context, op *history.Op) { t.entry.call(ctx, op, "") })
			if err != nil {
				return err
			}
			if done.Outcome != history.OK && isLibrary {
				timeout = 10 * time.Millisecond
			}
		}
	}
	return nil
}

// published is where a lock's holders write their sequencers, for others to check.
func published(lock string) string { return sequencers + strings.TrimPrefix(lock, api.Root) }

// hold takes a lock, writes under it and releases it.
func (t *thread) hold() error {
	l, path := t.entry.(*library), pick(t, locks)
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	handle, err := l.Open(ctx, path, client.OpenOptions{Write: true, LockDelay: workerLockDelay})
	if err != nil {
		return unexcused(err)
	}
	defer handle.Close(ctx)

	var sequencer api.Sequencer
	acquire := pick(t, []func(context.Context, client.LockOptions) (api.Sequencer, error){handle.Acquire, handle.Acquire, handle.TryAcquire})
	op := history.Op{Kind: history.Acquire, Path: path, Shared: t.random.IntN(3) == 0, LockDelay: workerLockDelay}
	op, err = t.do(op, t.timeout(), func(ctx context.Context, op *history.Op) {
		var err error
		if sequencer, err = acquire(ctx, client.LockOptions{Shared: op.Shared}); err == nil {
			var hold api.Hold
			hold, err = sequencer.Hold()
			op.Fence, op.SafeUntil = hold.Fence, safeUntil(handle)
		}
		conclude(op, err, api.ErrBusy)
	})
	if op.Outcome != history.OK || err != nil {
		return err
	}
	for range 2 {
		_, err := t.do(history.Op{Kind: history.Fenced, Path: path, Fence: op.Fence}, t.timeout(), func(ctx context.Context, op *history.Op) {
			_, err := l.Commit(ctx, client.Transaction{
				Sequencers: []api.Sequencer{sequencer},
				Do:         []client.Operation{{Path: published(path), Contents: []byte(sequencer)}},
			})
			conclude(op, err, api.ErrStaleSequencer)
		})
		if err != nil {
			return err
		}
		t.rest(60 * time.Millisecond)
	}
	if handle.Held().Err() != nil {
		return nil
	}
	release := history.Op{Kind: history.Release, Path: path, Fence: op.Fence, SafeUntil: safeUntil(handle)}
	_, err = t.do(release, t.timeout(), func(ctx context.Context, op *history.Op) { conclude(op, handle.Release(ctx), "") })
	return err
}

func safeUntil(handle client.Handle) history.Time {
	if until := handle.SafeUntil(); !until.IsZero() {
		return history.Before(until)
	}
	return 0
}

// checkHold asks, as a resource server would, whether a lock's latest holder still holds it.
func (t *thread) checkHold() error {
	l, path := t.entry.(*library), pick(t, locks)
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	file, err := l.ReadFile(ctx, published(path))
	if errors.Is(err, api.ErrNotFound) {
		return nil
	} else if err != nil {
		return unexcused(err)
	}
	sequencer := api.Sequencer(file.Contents)
	hold, err := sequencer.Hold()
	for i := 0; i < 4 && err == nil; i++ {
		_, err = t.do(history.Op{Kind: history.Check, Path: path, Fence: hold.Fence}, time.Second, func(ctx context.Context, op *history.Op) {
			valid, err := l.CheckSequencer(ctx, sequencer)
			if conclude(op, err, ""); err == nil && !valid {
				op.Outcome = history.Refused
			}
		})
		t.rest(40 * time.Millisecond)
	}
	return err
}

// race deletes a new directory while a file is created in it, most often in another partition. One of the two must fail.
func (t *thread) race() error {
	t.rest(time.Second)
	t.values++
	l, directory := t.entry.(*library), fmt.Sprint(races, "/", t.name, ".", t.values)
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()
	if err := l.Mkdir(ctx, directory); err != nil {
		return unexcused(err)
	}
	removed, pause := make(chan error), between(t.random, 0, 10*time.Millisecond)
	go func() {
		time.Sleep(pause)
		removed <- l.Remove(ctx, directory)
	}()
	t.rest(10 * time.Millisecond)
	_, creation := l.WriteFile(ctx, directory+"/file", nil)
	switch removal := <-removed; {
	case creation == nil && removal == nil:
		return fmt.Errorf("%q was deleted, and has a file", directory)
	case errors.Is(creation, api.ErrNotFound):
		return unexcused(removal)
	case errors.Is(removal, api.ErrNotEmpty):
		return unexcused(creation)
	default:
		return errors.Join(unexcused(creation), unexcused(removal))
	}
}

// unexcused returns err unless a fault explains it.
func unexcused(err error) error {
	var op history.Op
	if conclude(&op, err, ""); op.Outcome == history.Broken {
		return err
	}
	return nil
}
