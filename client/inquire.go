package client

import (
	"context"
	"math"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/internal/link"
	"github.com/chubby/chubby/internal/wait"
)

const (
	// surveyPatience is how long a description of the cell waits for a partition, if another has answered.
	surveyPatience = 3 * time.Second
	// anyPoll is how often a call that any partition can answer looks for one with a master.
	anyPoll = 20 * time.Millisecond
)

// inquire makes a call that needs no session, and does no harm when repeated.
func inquire[R any](ctx context.Context, p *part, send func(*link.Master) (R, error)) (R, error) {
	response, _, err := retry(ctx, p, nil, send)
	return response, err
}

// inquireEach is inquire in each of the partitions, all of which must answer.
func inquireEach[R any](ctx context.Context, parts []*part, send func(*link.Master) (R, error)) ([]R, error) {
	responses := make([]R, len(parts))
	calls, ctx := errgroup.WithContext(ctx)
	for i, p := range parts {
		calls.Go(func() (err error) {
			responses[i], err = inquire(ctx, p, send)
			return err
		})
	}
	return responses, calls.Wait()
}

func inquireAll[R any](ctx context.Context, c *cell, send func(*link.Master) (R, error)) ([]R, error) {
	parts, err := c.parts(ctx)
	if err != nil {
		return nil, err
	}
	return inquireEach(ctx, parts, send)
}

// inquireAny is inquire in a partition that has a master.
func inquireAny[R any](ctx context.Context, c *cell, send func(*link.Master) (R, error)) (response R, err error) {
	parts, err := c.parts(ctx)
	if err != nil {
		return response, err
	}
	for began := now(); len(parts) > 1; wait.For(ctx, anyPoll) {
		if i := slices.IndexFunc(parts, func(p *part) bool { return p.link.Connected() }); i >= 0 {
			return inquire(ctx, parts[i], send)
		}
		if ctx.Err() != nil || now()-began > c.client.config.Grace {
			return response, interrupted(ctx, api.Errorf(api.ErrUnavailable, "cell unavailable: none of its %d partitions has a master", len(parts)))
		}
	}
	return inquire(ctx, parts[0], send)
}

// survey is inquireAll, but stops waiting for a partition's master soon after another has answered.
// It fails only if none answers; otherwise failures says why each of the others has not.
func survey[R any](ctx context.Context, c *cell, send func(*link.Master) (R, error)) (responses []R, failures []error, err error) {
	parts, err := c.parts(ctx)
	if err != nil {
		return nil, nil, err
	}
	responses, failures = make([]R, len(parts)), make([]error, len(parts))
	ctx, giveUp := context.WithCancelCause(ctx)
	defer giveUp(nil)
	timer := time.AfterFunc(math.MaxInt64, func() { giveUp(ownCause{api.Errorf(api.ErrUnavailable, "it has no master that answers")}) })
	defer timer.Stop()
	var calls sync.WaitGroup
	for i, p := range parts {
		calls.Go(func() {
			if responses[i], failures[i] = inquire(ctx, p, send); failures[i] == nil {
				timer.Reset(surveyPatience)
			}
		})
	}
	if calls.Wait(); !slices.Contains(failures, nil) {
		return nil, nil, failures[0]
	}
	return responses, failures, nil
}
