package client

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/internal/link"
	"github.com/chubby/chubby/internal/wait"
)

// maxOddFailures is how often one call may fail in a way that is neither the
// cell's answer nor a lost connection.
const maxOddFailures = 3

// retry sends a call until a master answers it. With a session it waits out
// jeopardy first. inDoubt means that it gave up after an attempt that a master
// may have acted on.
func retry[R any](ctx context.Context, p *part, s *session, send func(*link.Master) (R, error)) (result R, inDoubt bool, err error) {
	var shed backOff
	for oddFailures := 0; ; {
		if ctx.Err() != nil {
			return result, inDoubt, interrupted(ctx, nil)
		}
		if s != nil {
			if _, err := s.awaitSafe(ctx); err != nil {
				return result, inDoubt, err
			}
		}
		master, err := p.awaitMaster(ctx, s)
		if err != nil {
			return result, inDoubt, err
		}
		id := s.currentID()
		if result, err = send(master); err == nil {
			return result, false, nil
		}
		answer := api.FromGRPC(err)
		if answer != nil && answer.Kind == api.ErrSessionExpired && s != nil {
			if err := s.lost(ctx, id); err != nil {
				return result, inDoubt, err
			}
			continue
		}
		if answer != nil && answer.Kind == api.ErrOverloaded {
			if err := shed.wait(ctx, answer, p.client.config.Grace); err != nil {
				return result, inDoubt, err
			}
			continue
		}
		if answer != nil && answer.Kind != api.ErrNotMaster && answer.Kind != api.ErrOutcomeUnknown {
			return result, inDoubt && !settles(answer.Kind), answer
		}
		code := status.Code(err)
		if code == codes.ResourceExhausted {
			return result, inDoubt, api.Errorf(api.ErrTooLarge, "the request is too large: %s", status.Convert(err).Message())
		}
		inDoubt = inDoubt || answer == nil || answer.Kind == api.ErrOutcomeUnknown
		if _, bounded := ctx.Deadline(); bounded && code == codes.DeadlineExceeded {
			<-ctx.Done() // The master saw the deadline pass a moment before we do.
		}
		if ctx.Err() != nil {
			continue
		}
		if answer == nil && code != codes.Unavailable && code != codes.Canceled {
			if oddFailures++; oddFailures == maxOddFailures {
				return result, inDoubt, api.Errorf(api.ErrInternal, "the call keeps failing: %w", err)
			}
		}
		master.Drop(err)
	}
}

// settles reports whether a refusal shows that no earlier attempt took effect.
// These three can come before the master has looked for one.
func settles(kind api.Kind) bool {
	return kind != api.ErrInternal && kind != api.ErrUnauthenticated && kind != api.ErrPermission
}

// backOff paces a call that an overloaded master has turned away.
type backOff struct{ pause, total time.Duration }

func (b *backOff) wait(ctx context.Context, refusal *api.Error, patience time.Duration) error {
	b.pause = min(max(2*b.pause, refusal.RetryAfter, time.Millisecond), time.Second)
	wait.For(ctx, b.pause/2+rand.N(b.pause)) //nolint:gosec // Jitter needs no secrecy.
	if b.total += b.pause; ctx.Err() != nil {
		return interrupted(ctx, api.Errorf(api.ErrUnavailable, "cell unavailable: %s: %w", refusal.Message, ctx.Err()))
	}
	if b.total > patience {
		return api.Errorf(api.ErrUnavailable, "cell unavailable for %v: %s", patience, refusal.Message)
	}
	return nil
}

// awaitMaster gives a session's call as long as the session lasts, and any other the grace period.
func (p *part) awaitMaster(ctx context.Context, s *session) (*link.Master, error) {
	wait, patience := ctx, p.client.config.Grace
	if s != nil && !p.link.Connected() {
		var release func()
		wait, release = callUntil(ctx, s.alive)
		defer release()
		patience += api.MaxLease
	}
	master, err := p.master(wait, patience)
	if err != nil {
		return nil, interrupted(wait, err)
	}
	return master, nil
}

// ownCause is why the library itself ended a call, and becomes the call's
// error. The cause of a caller's context never does: it may be of any kind.
type ownCause struct{ error }

// callUntil returns the context of a call that fails when other ends, with other's cause.
func callUntil(ctx, other context.Context) (context.Context, func()) {
	return endWith(ctx, other, func(cause error) error { return ownCause{cause} })
}

// endWith returns a context that also ends when other does, for what mark makes of its cause.
func endWith(ctx, other context.Context, mark func(error) error) (context.Context, func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	if other.Err() != nil {
		cancel(mark(context.Cause(other)))
	}
	stop := context.AfterFunc(other, func() { cancel(mark(context.Cause(other))) })
	return ctx, func() {
		stop()
		cancel(nil)
	}
}

// outcomeUnknown wraps the context's error but not cause, whose kind would
// suggest that nothing has changed.
func outcomeUnknown(ctx context.Context, cause error) error {
	const text = "outcome unknown: the change was sent and may or may not take effect"
	if own, ok := errors.AsType[ownCause](context.Cause(ctx)); ok {
		cause = own
	} else if ctx.Err() != nil {
		return api.Errorf(api.ErrOutcomeUnknown, "%s: %w", text, ctx.Err())
	}
	return api.Errorf(api.ErrOutcomeUnknown, "%s: %s", text, cause.Error())
}

// background runs work that ends with the session at the latest, and keeps the
// session from being idle meanwhile.
func (s *session) background(work func()) <-chan struct{} {
	done := make(chan struct{})
	s.enter()
	go func() {
		defer close(done)
		defer s.leave()
		work()
	}()
	return done
}

// interrupted returns the error for a call that ctx ended before it changed
// anything. known is a better description of an outage, if there is one.
func interrupted(ctx context.Context, known error) error {
	switch {
	case errors.Is(ctx.Err(), context.Canceled):
		cause := context.Cause(ctx)
		if own, ok := errors.AsType[ownCause](cause); ok {
			return own.error
		}
		if !errors.Is(cause, context.Canceled) {
			return api.Errorf(api.ErrCanceled, "the call was cancelled (%s): %w", cause.Error(), ctx.Err())
		}
		return api.Errorf(api.ErrCanceled, "the call was cancelled: %w", ctx.Err())
	case known != nil:
		return known
	default:
		return api.Errorf(api.ErrUnavailable, "cell unavailable: no answer in time: %w", ctx.Err())
	}
}
