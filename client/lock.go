package client

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"time"

	"google.golang.org/grpc"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/link"
)

// LockOptions are the options of [Handle.Acquire]. The zero value asks for an exclusive lock.
type LockOptions struct {
	Shared bool
	// Contents, unless nil, are written in the same step as the lock is granted.
	Contents []byte
}

// Acquire waits for the node's lock, which is granted in order of arrival, and
// returns the hold's sequencer. The handle must have been opened with Write.
//
// If ctx ends first, the error is api.ErrCanceled, or api.ErrUnavailable during
// an outage, and the handle does not hold the lock. A grant that crosses the
// cancellation is released again, though the contents that it wrote stay.
func (h Handle) Acquire(ctx context.Context, options LockOptions) (api.Sequencer, error) {
	return h.acquire(ctx, options, chubbyv1.ChubbyClient.Acquire)
}

// TryAcquire is Acquire, but fails with api.ErrBusy where that would wait for
// a holder, an earlier waiter or a lock-delay. During a lock-delay the error's
// RetryAfter is the time left.
func (h Handle) TryAcquire(ctx context.Context, options LockOptions) (api.Sequencer, error) {
	return h.acquire(ctx, options, chubbyv1.ChubbyClient.TryAcquire)
}

type acquireMethod func(chubbyv1.ChubbyClient, context.Context, *chubbyv1.AcquireRequest, ...grpc.CallOption) (*chubbyv1.AcquireResponse, error)

func (h Handle) acquire(ctx context.Context, options LockOptions, method acquireMethod) (api.Sequencer, error) {
	if err := api.CheckContents(options.Contents); err != nil {
		return "", err
	}
	o, ctx, end, err := h.beginRemote(ctx)
	if err != nil {
		return "", err
	}
	defer end()
	r := o.remote
	if err := r.awaitSettled(ctx); err != nil {
		return "", err
	}
	id, err := o.session.pin(ctx, r)
	if err != nil {
		return "", err
	}
	mode := chubbyv1.LockMode_LOCK_MODE_EXCLUSIVE
	if options.Shared {
		mode = chubbyv1.LockMode_LOCK_MODE_SHARED
	}
	reply, withdrawn, err := once(ctx, o.session, func(m *link.Master, call *chubbyv1.Call) (*chubbyv1.AcquireResponse, error) {
		return method(m, ctx, &chubbyv1.AcquireRequest{Call: call, Handle: id, Mode: mode, Contents: options.Contents})
	})
	if err != nil {
		if withdrawn != nil {
			r.set("", withdrawn)
		}
		if errors.Is(err, context.DeadlineExceeded) && o.session.part.link.Connected() {
			err = api.Errorf(api.ErrCanceled, "the lock on %q was not granted in time: %w", o.path, ctx.Err())
		}
		return "", err
	}
	sequencer := api.Sequencer(reply.GetSequencer())
	r.set(sequencer, nil)
	// A grant that was slow to arrive may be older than the lease.
	if _, err := o.session.awaitSafe(ctx); err != nil {
		o.release(nil)
		return "", err
	}
	return sequencer, nil
}

// set records the hold's sequencer, or else what later lock calls must wait for.
func (r *remote) set(sequencer api.Sequencer, settled <-chan struct{}) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if sequencer != "" {
		r.sequencer = sequencer
		r.held, r.endHold = context.WithCancelCause(r.valid)
	} else {
		r.settled = settled
	}
}

func (r *remote) awaitSettled(ctx context.Context) error {
	r.mu.Lock()
	settled := r.settled
	r.mu.Unlock()
	if settled == nil {
		return nil
	}
	select {
	case <-settled:
		return nil
	case <-ctx.Done():
		return interrupted(ctx, nil)
	}
}

var (
	errNotHeld  = api.Errorf(api.ErrNotHeld, "the handle does not hold its node's lock")
	errReleased = api.Errorf(api.ErrNotHeld, "the lock was released")
)

// Release frees the lock at once, without lock-delay. If ctx ends first, the
// error is api.ErrOutcomeUnknown and the release goes on in the background.
func (h Handle) Release(ctx context.Context) error { return h.ReleaseWithContents(ctx, nil) }

// ReleaseWithContents is Release, and writes contents in the same step unless they are nil.
func (h Handle) ReleaseWithContents(ctx context.Context, contents []byte) error {
	if err := api.CheckContents(contents); err != nil {
		return err
	}
	o, ctx, end, err := h.beginRemote(ctx)
	if err != nil {
		return err
	}
	defer end()
	select {
	case err := <-o.release(bytes.Clone(contents)):
		return err
	case <-ctx.Done():
		return outcomeUnknown(ctx, ctx.Err())
	}
}

// release ends the hold for the application before it tells the cell, and then
// sees the call through whatever becomes of its caller.
func (o opened) release(contents []byte) <-chan error {
	r, s := o.remote, o.session
	outcome := make(chan error, 1)
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.sequencer == "" {
		outcome <- cmp.Or(context.Cause(r.valid), error(errNotHeld))
		return outcome
	}
	sequencer := r.sequencer
	r.sequencer = ""
	r.endHold(errReleased)
	r.settled = s.background(func() {
		ctx, end := callUntil(context.Background(), s.alive)
		defer end()
		send := func(contents []byte) error {
			_, err := writeInSession(ctx, s, func(m *link.Master, call *chubbyv1.Call) (*chubbyv1.ReleaseResponse, error) {
				return m.Release(ctx, &chubbyv1.ReleaseRequest{Call: call, Handle: s.idOf(r), Contents: contents})
			})
			return err
		}
		err := send(contents)
		switch api.KindOf(err) {
		case api.ErrTooLarge, api.ErrNoSpace, api.ErrOverLimit, api.ErrWrongType, api.ErrStaleSequencer, api.ErrPermission, api.ErrInvalid, api.ErrUnavailable:
			r.set(sequencer, nil) // The call was refused, so the lock is still ours.
		case api.ErrStaleHandle:
			r.invalidate(errDeleted)
			_ = send(nil) // Only the contents have nowhere to go.
		default:
		}
		outcome <- err
	})
	return outcome
}

// GetSequencer returns the sequencer of the handle's hold, or api.ErrNotHeld.
func (h Handle) GetSequencer(ctx context.Context) (api.Sequencer, error) {
	o, ctx, end, err := h.begin(ctx)
	if err != nil {
		return "", err
	}
	defer end()
	if _, err := o.session.awaitSafe(ctx); err != nil {
		return "", err
	}
	if o.required != "" {
		if err := o.cell.client.requireSequencer(ctx, o.required); err != nil {
			return "", err
		}
	}
	sequencer, _, err := o.hold()
	return sequencer, err
}

// hold returns the sequencer, and a context that ends with the hold.
func (o opened) hold() (api.Sequencer, context.Context, error) {
	r := o.remote
	if r == nil {
		return "", nil, errNotHeld
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.sequencer == "" {
		return "", nil, cmp.Or(context.Cause(r.valid), error(errNotHeld))
	}
	return r.sequencer, r.held, context.Cause(r.held)
}

// Held returns a context that ends once the handle's hold is known to be over:
// it was released, the node was deleted or the session has expired.
// context.Cause says which. It lasts through a jeopardy, so it suits only work
// that is fenced by the sequencer; other work should use [Handle.WhileSafe].
func (h Handle) Held() context.Context {
	o, _ := h.get()
	_, held, err := o.hold()
	if err != nil {
		ended, end := context.WithCancelCause(context.Background())
		end(err)
		return ended
	}
	return held
}

// SafeUntil returns the moment before which the cell cannot give the handle's
// lock to another. Each renewal moves it on. It is zero if no lock is held.
func (h Handle) SafeUntil() time.Time {
	o, _ := h.get()
	if _, _, err := o.hold(); err != nil {
		return time.Time{}
	}
	o.session.mu.Lock()
	defer o.session.mu.Unlock()
	return clockStart.Add(o.session.view.Expiry())
}

// WhileSafe waits out any jeopardy, and returns a context that ends as soon as
// the handle's hold is over or in doubt: before the cell could give the lock to
// another. Call stop when done with it.
func (h Handle) WhileSafe(ctx context.Context) (safe context.Context, stop func(), err error) {
	o, err := h.get()
	if err != nil {
		return nil, nil, err
	}
	_, held, err := o.hold()
	if err != nil {
		return nil, nil, err
	}
	wait, stopWaiting := callUntil(ctx, held)
	period, err := o.session.awaitSafe(wait)
	if stopWaiting(); err != nil {
		return nil, nil, err
	}
	holding, stopHolding := endWith(ctx, held, func(cause error) error { return cause })
	inner, cancel := context.WithCancelCause(holding)
	unhook := context.AfterFunc(period, func() { cancel(context.Cause(period)) })
	return &safeContext{inner, cancel, o.session, period, held}, func() {
		unhook()
		stopHolding()
	}, nil
}

// safeContext looks at the clock in Err, so that a process which has just been
// woken from a pause does not trust a lease that its timer has yet to end.
type safeContext struct {
	context.Context
	cancel       context.CancelCauseFunc
	session      *session
	period, held context.Context
}

func (c *safeContext) Err() error {
	c.session.refresh()
	if cause := cmp.Or(context.Cause(c.held), context.Cause(c.period)); cause != nil {
		c.cancel(cause)
	}
	return c.Context.Err()
}
