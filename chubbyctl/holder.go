package main

import (
	"cmp"
	"context"
	"errors"
	"os"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/chubbyctl/internal/job"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/wait"
)

const (
	// leasePoll is how often the guardian is told of renewals.
	leasePoll    = 50 * time.Millisecond
	requeuePause = 200 * time.Millisecond
	// quietWait is how long a wait lasts before a person at a terminal is told of it.
	quietWait = time.Second
)

// holder is one run of lock or elect.
type holder struct {
	*app
	lockFlags
	path string
	// contents, unless nil, are written as the lock is granted.
	contents []byte

	client        *client.Client
	handle        client.Handle
	sequencer     api.Sequencer
	firstDeadline job.Deadline
}

func (h *holder) run(ctx context.Context, args []string) error {
	command, err := job.Find(args)
	if err != nil {
		return err
	}
	signals := catchSignals()
	if h.client, err = h.connect(client.Config{Lease: h.lease}); err != nil {
		return err
	}
	// Closing frees the lock without lock-delay, so it must come after the command's end.
	defer h.client.Close()
	if err := untilSignal(ctx, signals, h.acquire); err != nil {
		return err
	}
	err = h.supervise(command, signals)
	if !errors.Is(err, api.ErrNotHeld) {
		// The client's own Close is too brief to outlast a change of master. A signal only cuts this short.
		_ = untilSignal(ctx, signals, h.release)
	}
	return err
}

func (h *holder) release(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, h.wait)
	defer cancel()
	if err := h.handle.Release(ctx); errors.Is(err, api.ErrOutcomeUnknown) {
		h.notef("the cell has not confirmed the release of %s; at the latest it is free after the lease and lock-delay", h.path)
	}
	return nil
}

// acquire takes the lock, queueing again whenever an outage has cost it its place.
func (h *holder) acquire(ctx context.Context) error {
	if h.timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, h.timeout)
		defer cancel()
	}
	if _, err := h.firstContact(ctx, h.client, h.path); err != nil {
		return err
	}
	if h.try {
		var stop func()
		ctx, stop = h.boundOutages(ctx, h.client)
		defer stop()
	}
	if isTerminal(h.stderr) {
		defer time.AfterFunc(quietWait, func() { h.notef("waiting for the lock on %s", h.path) }).Stop()
	}
	for again := false; ; again = true {
		err := h.queue(ctx)
		switch {
		case err == nil:
			return nil
		case ctx.Err() != nil:
			return h.gaveUp(ctx)
		case !worthRequeueing(err) && (!again || !overQuota(err)):
			return err
		}
		h.notef("queueing again for %s: %v", h.path, err)
		h.handle.Close(ctx)
		wait.For(ctx, requeuePause)
	}
}

func worthRequeueing(err error) bool {
	switch api.KindOf(err) {
	case api.ErrUnavailable, api.ErrOutcomeUnknown, api.ErrSessionExpired, api.ErrStaleHandle:
		return true
	default:
		return false
	}
}

// overQuota is an error to report at the start, and to wait out later.
func overQuota(err error) bool {
	return errors.Is(err, api.ErrOverLimit) || errors.Is(err, api.ErrNoSpace)
}

// gaveUp says why a wait has ended. Whatever was in doubt ends with the session.
func (h *holder) gaveUp(ctx context.Context) error {
	switch {
	case !errors.Is(ctx.Err(), context.DeadlineExceeded):
		return context.Cause(ctx)
	case h.client.Connected():
		return api.Errorf(api.ErrBusy, "the lock on %q was not granted within %v", h.path, h.timeout)
	}
	return api.Errorf(api.ErrUnavailable, "cell unavailable: no master at %s when the timeout of %v ran out", h.cell, h.timeout)
}

// queue makes one attempt at the lock.
func (h *holder) queue(ctx context.Context) (err error) {
	h.handle, err = h.client.Open(ctx, h.path, client.OpenOptions{
		Write: true, Create: client.MayCreate, Parents: true, LockDelay: cmp.Or(h.lockDelay, client.NoLockDelay),
	})
	if err != nil {
		return err
	}
	acquire := h.handle.Acquire
	if h.try {
		acquire = h.handle.TryAcquire
	}
	if h.sequencer, err = acquire(ctx, client.LockOptions{Shared: h.shared, Contents: h.contents}); err != nil {
		return err
	}
	// A grant that follows an outage may come just ahead of the lease's renewal.
	held := h.handle.Held()
	for {
		h.firstDeadline = h.deadline(h.handle.SafeUntil())
		if err := cmp.Or(context.Cause(held), ctx.Err()); err != nil || time.Until(h.firstDeadline.Term) >= job.StartRoom {
			return err
		}
		wait.For(ctx, leasePoll)
	}
}

// supervise runs the command, and returns only when all of its processes have ended.
func (h *holder) supervise(command job.Command, signals chan os.Signal) error {
	held := h.handle.Held()
	env := append(h.commandEnvironment(), "CHUBBY_SEQUENCER="+string(h.sequencer))
	j, err := startJob(command, env, h.firstDeadline, signals)
	if err != nil {
		return err
	}
	ticker := time.NewTicker(leasePoll)
	defer ticker.Stop()
	for lost := held.Done(); ; {
		select {
		case <-ticker.C:
			// Once the hold is over SafeUntil is zero, which extends nothing.
			j.Extend(h.deadline(h.handle.SafeUntil()))
		case s := <-signals:
			j.Signal(s)
		case <-lost:
			lost = nil
			j.End()
		case result := <-j.Done():
			if !result.CutShort {
				return jobOutcome(result)
			}
			cause := cmp.Or(context.Cause(held), errors.New("its lease was not renewed in time"))
			return api.Errorf(api.ErrNotHeld, "lost the lock on %q, so the command was ended: %w", h.path, cause)
		}
	}
}
